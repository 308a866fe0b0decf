"""aecfx devices"""

import click

from aecfx.cli.options import json_option
from aecfx.cli.output import print_json, print_table, say

FIELDS = ("number", "kind", "name", "description", "channels", "rate_hz", "default", "system")
HEADER = ("No.", "Kind", "Name", "Description", "Channels", "Hz", "Default", "System")


@click.command("devices")
@json_option
def command(as_json: bool) -> None:
    """List the audio inputs and outputs.

    The options of `aecfx live` take a device's number, or a part of its name or description.
    """
    from aecfx.live import devices

    rows = [{name: getattr(device, name) for name in FIELDS} for device in devices()]
    if as_json:
        print_json(rows)
    elif rows:
        cells = [(row | {"default": "yes" if row["default"] else ""}).values() for row in rows]
        print_table(HEADER, map(list, cells), right=["No.", "Channels", "Hz"])
    else:
        say("There is no audio device. Connect one, or start the sound server.")
