"""Reading the INI file again at intervals, for `[config] auto_reload_secs`."""

from couchring.cluster.problems import Problems
from couchring.cluster.settings import Settings
from couchring.config.http import AUTO_RELOAD_SECONDS
from couchring.config.values import Config
from couchring.errors import StartupError
from couchring.runtime.tasks import Signal, within

_PROBLEM = "unreadable_settings"


class Reloader:
    def __init__(self, config: Config, settings: Settings, problems: Problems) -> None:
        self._config, self._settings, self._problems = config, settings, problems
        self._changed = Signal()
        config.on_change(self._changed.fire)

    async def run(self) -> None:
        while True:
            seconds = self._config[AUTO_RELOAD_SECONDS]
            if not seconds:
                self._problems.clear(_PROBLEM, "")
            if not await within(seconds or None, self._changed.next()):
                await self._reload()

    async def _reload(self) -> None:
        try:
            await self._settings.follow_file()
        except StartupError as error:
            message = f"The INI file cannot be reloaded, so the settings stay as they were: {error.reason}"
            self._problems.report(_PROBLEM, "", message)
        else:
            self._problems.clear(_PROBLEM, "")
