"""Points and regions on the command line, in mm."""

from typing import Any

import click

from fourdct.cli.common import Number


def _numbers(text: str, separator: str, count: int, form: str) -> tuple[float, ...]:
    parts = text.split(separator)
    if len(parts) != count:
        raise click.BadParameter(f"give it as {form}, in mm")
    return tuple(Number().convert(part, None, None) for part in parts)


class Point(click.ParamType):
    name = "X,Y,Z"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return _numbers(value, ",", 3, self.name)


class BoxOrBall(click.ParamType):
    name = "X0:X1,Y0:Y1,Z0:Z1|X,Y,Z,R"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value.count(",") != 2:
            return _numbers(value, ",", 4, self.name)
        return tuple(_numbers(ends, ":", 2, self.name) for ends in value.split(","))
