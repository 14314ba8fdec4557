import pytest

from streamrul.errors import InputError
from tests.formats.samples import pumps


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time_format": "epoch_msec"}, "time_format: .*did you mean 'epoch_ms'"),
        ({"time_format": "epoch_s", "time_unit": "cycles"}, "time_format needs a time_unit"),
        ({"time_zone": "Europe/Berln"}, "time_zone: .*did you mean 'Europe/Berlin'"),
        ({"time_zone": "../x"}, "time_zone: no time zone"),
        ({"encoding": "base64"}, "encoding: no text encoding"),
        ({"fields": {"Pressure": "dp"}}, "our name goes on the left"),
        ({"fields": {"dp": ["a", "b"]}}, "fields.dp: give one name"),
        ({"long_form": {"pattern": "{asset}"}}, "long_form.pattern: it needs {signal}"),
        ({"events": {"x": "broken"}}, "events.x"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        pumps(**settings)
