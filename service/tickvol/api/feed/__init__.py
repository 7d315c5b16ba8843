"""Messages out: the websocket feed and its subscribers."""
