"""Runs the `level` example in headless Chromium and checks it. `tools/platforms browser` builds it and calls this."""

import contextlib
import functools
import http.server
import io
import os
import shutil
import sys
import tempfile
import threading
import time
from pathlib import Path

from PIL import Image, ImageChops
from selenium import webdriver
from selenium.common.exceptions import TimeoutException
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.keys import Keys

PAGE = """<!doctype html><link rel="icon" href="data:,"><body style="margin:0">
<script type="module">
import start from "./level.js";
// An emulated GPU is too busy for a screenshot unless the frames stop.
const request = requestAnimationFrame.bind(window);
window.requestAnimationFrame = draw => request(function tick(time) { window.isPaused ? request(tick) : draw(time); });
start();
</script>"""
WIDTH, HEIGHT = 720, 360
# The caption at the bottom names the panel's key only when there is one.
ABOVE_CAPTION = (0, 0, WIDTH, HEIGHT - 50)
PATIENCE = 300


class Handler(http.server.SimpleHTTPRequestHandler):
    def end_headers(self) -> None:
        # Without these the page's clock ticks only every 0.1 ms.
        self.send_header("Cross-Origin-Opener-Policy", "same-origin")
        self.send_header("Cross-Origin-Embedder-Policy", "require-corp")
        super().end_headers()

    def log_message(self, format: str, *args: object) -> None:
        pass


class Browser:
    def __init__(self, folder: Path, profile: str) -> None:
        self.folder = folder
        self.server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=str(folder)))
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium") or sys.exit("error: chromium is not on the PATH")
        flags = ["headless", "use-angle=swiftshader", "enable-unsafe-swiftshader", "window-size=1100,800", "disable-quic"]
        flags += ["no-first-run", "disable-background-networking", "disable-component-update", "disable-sync"]
        for flag in flags + [f"user-data-dir={profile}"] + ["no-sandbox"] * (os.geteuid() == 0):
            options.add_argument(f"--{flag}")
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        service = Service(shutil.which("chromedriver") or sys.exit("error: chromedriver is not on the PATH"))
        self.driver = webdriver.Chrome(service=service, options=options)
        self.driver.set_script_timeout(PATIENCE)

    def open(self, *arguments: str) -> None:
        self.driver.get(f"http://127.0.0.1:{self.server.server_port}/?{'&'.join(arguments)}")

    def log(self) -> list[str]:
        lines = [entry["message"] for entry in self.driver.get_log("browser")]
        with open(self.folder / "log.txt", "a") as file:
            file.writelines(line + "\n" for line in lines)
        faults = [line for line in lines if "panicked" in line or "ERROR" in line or "Uncaught" in line]
        assert not faults, faults
        return lines

    def wait_frames(self, count: int) -> None:
        script = """let [left, done] = arguments;
            const tick = () => (window.isPaused = !left--) ? done() : requestAnimationFrame(tick);
            tick();"""
        self.driver.execute_async_script(script, count)

    def screenshot(self) -> Image.Image:
        for _ in range(PATIENCE // 10):
            with contextlib.suppress(TimeoutException):
                return Image.open(io.BytesIO(self.driver.get_screenshot_as_png())).convert("RGB").crop((0, 0, WIDTH, HEIGHT))
        raise TimeoutError("the browser takes no screenshot")

    def picture(self, name: str) -> Image.Image:
        """Once it has many colours and has stopped changing, the panel's figures apart."""
        start, last = time.monotonic(), None
        while time.monotonic() - start < PATIENCE:
            self.wait_frames(3)
            self.log()
            picture = self.screenshot()
            picture.save(self.folder / f"{name}.png")
            right_part = picture.crop((WIDTH * 2 // 3, *ABOVE_CAPTION[1:]))
            if right_part.getcolors(1000) is None and right_part == last:
                return picture.crop(ABOVE_CAPTION)
            last = right_part
        raise TimeoutError(f"{name}.png never settled")

    def press(self, key: str) -> None:
        webdriver.ActionChains(self.driver).key_down(key).perform()
        self.wait_frames(2)
        webdriver.ActionChains(self.driver).key_up(key).perform()


def changed_pixels(a: Image.Image, b: Image.Image) -> int:
    greatest = functools.reduce(ImageChops.lighter, ImageChops.difference(a, b).split())
    return sum(greatest.histogram()[1:])


def check_pictures(browser: Browser) -> None:
    game = (f"--size={WIDTH}x{HEIGHT}", "--msaa=4", "--shadows", "--lamps=1")
    browser.open(*game, "--no-culling")
    stock = browser.picture("stock")
    browser.open(*game)
    deadline = time.monotonic() + PATIENCE
    while not any("tree is ready" in line for line in browser.log()):
        assert time.monotonic() < deadline, "the level's tree was never ready"
        browser.wait_frames(3)
    with_panel = browser.picture("panel")
    browser.press(Keys.F1)
    culled = browser.picture("culled")
    assert changed_pixels(with_panel, culled) > 10_000, "F1 did not hide the panel"
    assert changed_pixels(stock, culled) == 0, "culling changed the picture"
    browser.press(Keys.F7)
    assert changed_pixels(culled, browser.picture("polygons")) > 1000, "F7 did not show the tree's polygons"
    browser.press(Keys.F7)
    assert changed_pixels(culled, browser.picture("culled")) == 0, "F7 did not hide them"
    browser.press("w")
    assert changed_pixels(culled, browser.screenshot().crop(ABOVE_CAPTION)) > 10_000, "W did not move the camera"
    browser.open(*game, "--renderer=software")
    browser.picture("software")
    print("The picture is the same with and without culling, the keys work, and the software renderer draws.")


def time_culling(browser: Browser, level: Path) -> None:
    views = level.with_suffix(".views.json")
    for file in (level, views):
        shutil.copy(file, browser.folder / "assets")
    browser.open(f"assets/{level.name}", f"--views=assets/{views.name}", "--renderer=none", "--repeat=16")
    start = time.monotonic()
    while time.monotonic() - start < PATIENCE:
        time.sleep(1)
        for line in browser.log():
            if "of its build" in line or "Mean over" in line:
                print(level.stem, line.split("%c")[-1].split('"')[0])
            if "Mean over" in line:
                return
    raise TimeoutError(f"{level} was never timed")


def main() -> None:
    folder, levels = Path(sys.argv[1]), sys.argv[2:] or ["assets/keep.glb"]
    (folder / "index.html").write_text(PAGE)
    (folder / "log.txt").write_text("")
    shutil.copytree("assets", folder / "assets", dirs_exist_ok=True)
    with tempfile.TemporaryDirectory() as profile:
        browser = Browser(folder, profile)
        try:
            for level in levels:
                time_culling(browser, Path(level))
            check_pictures(browser)
        finally:
            browser.driver.quit()


if __name__ == "__main__":
    main()
