"""Drive the viewer's real window without a person, for its test, its benchmark and its pictures."""

import subprocess
import time


def wait_until(condition, seconds=180):
    """Keep the window alive meanwhile, and return the longest that it was kept from drawing."""
    from qtpy.QtWidgets import QApplication

    start = last = time.monotonic()
    longest = 0
    while not condition():
        assert last - start < seconds, "the window never got there"
        QApplication.processEvents()
        time.sleep(0.001)
        longest, last = max(longest, time.monotonic() - last), time.monotonic()
    return longest


def settle(panel):
    wait_until(lambda: not (panel.trials.is_busy or panel.runs.is_busy))


def xdotool(*words):
    """Send real mouse and key events through the X server, and let the window take them."""
    process = subprocess.Popen(["xdotool", *map(str, words)])
    wait_until(lambda: process.poll() is not None)
    assert process.returncode == 0
    rounds = iter(range(40, -1, -1))  # Not seconds, of which a busy machine may give the window none.
    wait_until(lambda: not next(rounds))


def click(widget):
    """Click a Qt widget or a magicgui one, near its left end, where a box is ticked."""
    widget = getattr(widget, "native", widget)
    xdotool("sleep", 0)  # The layout may be about to change.
    assert widget.isVisible()
    place = widget.mapToGlobal(widget.rect().center())
    xdotool("mousemove", place.x() - widget.width() // 2 + 10, place.y(), "click", 1)


def type_into(widget, text):
    click(widget)
    xdotool("key", "ctrl+a", "BackSpace", "type", "--delay", 2, "--", text)


def turn_to(panel, title):
    xdotool("sleep", 0)
    bar = panel.tabs.tabBar()
    place = bar.mapToGlobal(bar.tabRect([bar.tabText(at) for at in range(bar.count())].index(title)).center())
    xdotool("mousemove", place.x(), place.y(), "click", 1)
