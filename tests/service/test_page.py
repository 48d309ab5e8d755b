"""The two pages, in a real browser."""

import json
import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.service.running import TOKEN
from tests.synthetic import human_words

MARKUP = "</textarea><img src=x onerror=alert(1)><script>alert(2)</script> &amp; <b>bold"
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
NO_WORKERS_SECONDS = 60_000  # milliseconds


@pytest.fixture
def page(service):
    """It must ask no other host for anything, raise no error, and run no script from a text."""
    names = os.environ.get("DLM_WM_BROWSER", ""), "chromium", "chromium-browser", "google-chrome"
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.skip("No browser was found. Install Chromium, or set DLM_WM_BROWSER to its or Chrome's path.")
    faults = []

    def only_ours(route):
        if route.request.url.startswith(service.url + "/"):
            route.continue_()
        else:
            faults.append(route.request.url)
            route.abort()

    expect.set_options(timeout=NO_WORKERS_SECONDS)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=QUIET) as browser:
        page = browser.new_page()
        page.set_default_timeout(NO_WORKERS_SECONDS)
        page.route("**/*", only_ours)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        yield page
    assert faults == []


def test_the_pages(page, service, marked, cli, tmp_path):
    def answered(verdict, says=""):
        expect(page.locator("#verdict")).to_have_text(verdict)
        expect(page.locator("#answer")).to_contain_text(says)
        assert page.locator("main img, main script, main b").count() == 0

    def paste(text):
        page.get_by_label("Paste text").fill(text)
        expect(page.locator("#answer")).to_be_hidden()
        page.get_by_role("button", name="Check the text").click()

    def choose(name, text):
        page.locator("#file").set_input_files({"name": name, "mimeType": "text/plain", "buffer": text.encode()})

    page.goto(service.url)
    paste(f"{MARKUP}\n{marked}")
    answered("Watermarked", MARKUP)
    assert "c0ffee" not in page.content()

    with page.expect_download() as download:
        page.get_by_text("Save the signed result").click()
    download.value.save_as(tmp_path / "result.json")
    (tmp_path / "jwks.json").write_bytes(service.get("/.well-known/jwks.json").content)
    (tmp_path / "text").write_text(f"{MARKUP}\n{marked}")
    run = cli(
        "verify", tmp_path / "result.json", "--public-key", tmp_path / "jwks.json", "--content", tmp_path / "text"
    )
    assert run.code == 0

    paste(human_words(300))
    answered("No watermark found")
    paste(MARKUP)
    answered("Cannot tell", "too little text")
    name = "<img src=x onerror=alert(3)>"
    choose(f"{name}.jsonl", json.dumps({"text": human_words(300)}) + "\n{}\n")
    answered("Cannot tell", f"Not read: {name}.jsonl:2")
    choose(f"{name}.pdf", "%PDF-1.4")
    answered("Not checked", f"Nothing could be read. {name}.pdf")
    expect(page.get_by_text("Save the signed result")).to_be_hidden()

    page.get_by_text("Options").click()
    page.get_by_label("token").fill(TOKEN)
    dragged = page.evaluate_handle(
        "text => { const held = new DataTransfer(); held.items.add(new File([text], 'dropped.txt')); return held }",
        marked,
    )
    page.dispatch_event("#text", "drop", {"dataTransfer": dragged})
    answered("Watermarked", "dropped.txt")
    expect(page.locator("#result")).to_contain_text('"identity": "0xc0ffee"')

    page.get_by_role("link", name="API").click()
    page.get_by_text("/v1/detect").click()
    expect(page.get_by_text("The signed result.")).to_be_visible()
