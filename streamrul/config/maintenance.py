"""A fleet's `maintenance` table."""

from typing import Self

from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from streamrul.config.table import Table


class Maintenance(Table):
    planned_cost: PositiveFloat
    failure_cost: PositiveFloat
    every: PositiveFloat  # the longest wait until the next chance to act
    notice: NonNegativeFloat = 0.0  # from deciding until the work is done

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.failure_cost < self.planned_cost:
            raise ValueError(
                "failure_cost is below planned_cost; it is the whole cost of a failure, with the replacement"
            )
        return self

    @property
    def ratio(self) -> float:
        return self.failure_cost / self.planned_cost
