"""Ask before a window is closed while its volume is being made."""

from qtpy.QtCore import QEvent, QObject, QTimer
from qtpy.QtWidgets import QMessageBox, QWidget

from tomodsm.viewer.background import Background

STOP, GO_ON = "Stop and close", "Keep running"


class CloseGuard(QObject):
    def __init__(self, window: QWidget, runs: Background) -> None:
        super().__init__(window)
        self._window, self._runs = window, runs
        window.installEventFilter(self)

    def eventFilter(self, _: QObject, event: QEvent) -> bool:
        if event.type() != QEvent.Type.Close or not self._runs.is_busy:
            return False
        event.ignore()
        box = QMessageBox(self._window)
        box.setWindowTitle("tomodsm")
        box.setText("The volume is not finished.")
        box.setInformativeText("If you stop now, the finished slices are kept. Open the scan again and press Resume.")
        box.addButton(STOP, QMessageBox.ButtonRole.AcceptRole).clicked.connect(self._stop)
        box.setDefaultButton(box.addButton(GO_ON, QMessageBox.ButtonRole.RejectRole))
        box.open()
        return True

    def _stop(self) -> None:
        self._runs.cancel()
        self._close_once_idle()

    def _close_once_idle(self) -> None:
        if self._runs.is_busy:
            QTimer.singleShot(50, self._close_once_idle)
        else:
            self._window.close()
