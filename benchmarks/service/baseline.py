"""The least that FastAPI can do, on the service's own uvicorn and uvloop."""

import sys

import uvicorn
from fastapi import FastAPI, WebSocket

app = FastAPI()


@app.get("/empty")
async def empty():
    return {}


@app.websocket("/decode")
async def decode(socket: WebSocket):
    """Answers only an empty array, which marks the end."""
    await socket.accept()
    async for frame in socket.iter_json():
        if not frame:
            await socket.send_text("done")


@app.websocket("/echo")
async def echo(socket: WebSocket):
    await socket.accept()
    async for text in socket.iter_text():
        await socket.send_text(text)


if __name__ == "__main__":
    options = {"ws": "websockets-sansio", "ws_per_message_deflate": False, "ws_ping_interval": None}
    uvicorn.run(app, port=int(sys.argv[1]), loop="uvloop", log_level="warning", **options)
