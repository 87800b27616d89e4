"""The settings of a run: those of the earlier run that it continues, or else new ones."""

from dataclasses import replace

from lgmodel.io.native import migrations
from lgmodel.sampling.run.defaults import with_defaults
from lgmodel.sampling.run.request import Request
from lgmodel.sampling.settings import Settings
from lgmodel.theory.theory import Theory


def settings_of(request: Request, asked: Settings, earlier: Settings | None) -> Settings:
    if asked.seed is None:
        asked = replace(asked, seed=request.batch.seed if earlier is None or earlier.seed is None else earlier.seed)
    if earlier is None or not _continues(asked, earlier, request.theory):
        settings = with_defaults(request, asked)
        if earlier is None or earlier.differences(settings):
            return settings
    migrations.warn_of_unprobed_action(asked, earlier)
    return earlier


def _continues(asked: Settings, earlier: Settings, theory: Theory) -> bool:
    """Whether the same call made the earlier run. If it had the default schedule, it keeps that, whatever it is now."""
    if asked.schedule is not None:
        schedules = [asked.schedule, migrations.schedule_in_format_1(asked.schedule, theory)]
    elif earlier.default_schedule and earlier.schedule is not None:
        schedules = [earlier.schedule]
    else:
        return False
    return any(not earlier.differences(replace(asked, schedule=each)) for each in schedules)
