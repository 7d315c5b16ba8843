"""What a newcomer meets: the token prompt, a service with no ticks, and the API's reference."""

import subprocess

import msgspec
import pytest
from playwright.sync_api import expect

from tests.api.harness import Api
from tests.support.browser import tab
from tickvol import messages
from tickvol.api import schemas

READER = "r/é+a?d=="


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with Api(tmp_path_factory.mktemp("guarded"), worker=False, read_tokens=READER, ingest_tokens="in") as api:
        yield api


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with Api(tmp_path_factory.mktemp("open")) as api:
        yield api


def test_it_asks_for_a_token_until_one_may_read_and_keeps_it_out_of_addresses(browser, guarded):
    with tab(browser, guarded.url, failed_requests=True) as page:
        addresses = []
        page.on("request", lambda request: addresses.append(request.url))
        page.on("websocket", lambda socket: addresses.append(socket.url))
        for token, fault in (("wrong", "does not know this token"), ("in", "lacks the read scope")):
            page.get_by_label("Token").fill(token)
            page.keyboard.press("Enter")
            expect(page.locator("#token-fault")).to_contain_text(fault)
        page.get_by_label("Token").fill(READER)
        page.keyboard.press("Enter")
        expect(page.locator("#connection")).to_have_text("connected")
        assert {address.partition("?")[2] for address in (*addresses, page.url)} == {"", "symbols=*"}

        page.reload()
        expect(page.locator("#connection")).to_have_text("connected")
        expect(page.locator("#sign-in")).to_be_hidden()


def test_with_no_ticks_it_shows_a_command_that_sends_one(browser, api):
    with tab(browser, api.url) as page:
        expect(page.get_by_text("No ticks yet")).to_be_visible()
        command = page.locator("#how-to-post").inner_text()
        assert command.startswith(f"curl {api.url}/v1/ticks")
        subprocess.run(f"{command} --silent --noproxy '*'", shell=True, check=True)
        expect(page.locator("#symbol")).to_have_text("BTC-USD")
        expect(page.get_by_text("No ticks yet")).to_be_hidden()


def test_the_theme_follows_the_system_until_one_is_chosen(browser, api):
    with tab(browser, api.url, color_scheme="dark") as page:
        expect(page.locator(".bar")).to_have_css("background-color", "rgb(15, 20, 27)")
        page.locator("#theme").click()
        page.get_by_role("link", name="API", exact=True).click()
        expect(page.locator(".bar")).to_have_css("background-color", "rgb(255, 255, 255)")


def test_the_reference_lists_every_route_and_tries_them(browser, api):
    document = api.get("/openapi.json")
    with tab(browser, api.url, "/docs#send_ticks") as page:
        page.on("dialog", lambda dialog: dialog.accept())
        routes = page.locator("#operations summary code")
        expect(routes).to_have_count(sum(map(len, document["paths"].values())))
        assert set(routes.all_inner_texts()) == set(document["paths"])
        page.locator("#send_ticks button").click()
        expect(page.locator("#send_ticks output")).to_contain_text('"accepted":1')
        api.wait_for_ticks("TEST", 1)
        page.locator("#forecast summary").click()
        page.locator("#forecast").get_by_label("symbol").fill("TEST")
        page.locator("#forecast").get_by_label("horizon").fill("5m")
        page.locator("#forecast button").click()
        expect(page.locator("#forecast output")).to_contain_text('"seconds":300')
        page.locator("#forecast").get_by_role("link", name="Forecast").click()
        expect(page.locator("#Forecast").get_by_text("expected_shortfall", exact=True)).to_be_visible()


def test_its_files_need_no_token_are_revalidated_and_are_all_that_is_served(guarded):
    script = guarded.http.get("/static/live.js")
    assert script.headers["content-type"].startswith("text/javascript")
    assert "default-src 'self'" in guarded.http.get("/").headers["content-security-policy"]
    again = guarded.http.get("/static/live.js", headers={"If-None-Match": script.headers["etag"]})
    assert again.status_code == 304
    assert "MIT License" in guarded.http.get("/static/uPlot.LICENSE.txt").text
    for name in ("missing.js", "..%2F__init__.py"):
        assert guarded.http.get(f"/static/{name}").status_code == 404


def test_the_references_token_is_its_own(browser, guarded):
    with tab(browser, guarded.url, failed_requests=True) as page:
        page.get_by_label("Token").fill(READER)
        page.keyboard.press("Enter")
        page.get_by_role("link", name="API", exact=True).click()
        page.get_by_label("Token, if").fill("in")
        page.locator("#instruments summary").click()
        page.locator("#instruments button").click()
        expect(page.locator("#instruments output")).to_contain_text("lacks the read scope")
        page.get_by_role("link", name="Live page").click()
        expect(page.locator("#connection")).to_have_text("connected")


def test_the_reference_gives_units_errors_and_examples(browser, api):
    with tab(browser, api.url, "/docs#forecast") as page:
        expect(page.locator("#description")).to_contain_text("0.52 is 52% a year")
        expect(page.locator("#forecast .example")).to_contain_text('"value_at_risk"')
        expect(page.locator("#forecast .errors td:first-child")).to_have_text(
            ["401", "403", "404", "422", "503"]
        )
        expect(page.locator("#forecast .meaning").nth(1)).to_contain_text("trading days")
        expect(page.locator("#Risk")).to_contain_text("in the positions' currency")
        expect(page.locator("#Estimate")).to_contain_text("as a fraction of the mid")


def test_each_example_has_its_schemas_shape_and_each_parameter_a_meaning(api):
    shapes, seen = vars(schemas) | vars(messages), set()
    for operations in api.get("/openapi.json")["paths"].values():
        for operation in operations.values():
            assert all(parameter.get("description") for parameter in operation.get("parameters", ()))
            content = operation["responses"].get("200", {}).get("content", {}).get("application/json", {})
            if "example" in content and operation["operationId"] != "risk_series":
                seen.add(name := content["schema"]["$ref"].rpartition("/")[2])
                msgspec.convert(content["example"], shapes[name])
    assert seen >= {"Ack", "Estimate", "Forecast", "History", "Series", "Instrument", "Risk", "Covariance"}
