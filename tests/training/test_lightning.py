"""A user's own Trainer, callbacks and loggers."""

import pytest
import pytorch_lightning as pl
from pytorch_lightning.callbacks import LearningRateMonitor, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from support import TINY, claim, rows, shipped

from cbsde_pl import DBDPStepModule, FaceliftModule, InputError, reference, solve

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


def fitted(module, **options):
    pl.Trainer(**QUIET, **options).fit(module)
    return module


@pytest.mark.slow
def test_the_modules_under_a_users_trainer_price_a_claim():
    problem = shipped("coupon_1d")
    value = fitted(FaceliftModule.from_problem(problem), max_steps=100)
    assert value.global_step == 100
    assert value.value([0.6]).item() == pytest.approx(0.4, abs=1e-3)
    for k in reversed(range(8)):
        value = fitted(DBDPStepModule.from_next(value, k / 8))
        value = value if k % 4 else fitted(FaceliftModule.from_step(value))
    expected = reference(problem, 2)
    assert value.value([1.0]).item() == pytest.approx(expected.price, abs=2e-3)
    assert value.delta([1.0]).item() == pytest.approx(expected.delta[0], abs=0.01)


def test_modules_out_of_order_are_refused():
    lift = FaceliftModule.from_problem(claim(), TINY)
    with pytest.raises(InputError, match="not fitted"):
        DBDPStepModule.from_next(lift, 0.5)
    fitted(lift, max_steps=1)
    with pytest.raises(InputError, match="back in time"):
        DBDPStepModule.from_next(lift, 1)
    with pytest.raises(InputError, match="needs a DBDPStepModule"):
        FaceliftModule.from_step(lift)
    with pytest.raises(InputError, match="from_problem"):
        DBDPStepModule.from_next(claim(), 0)


class Recorder(pl.Callback):
    def __init__(self):
        self.seen = []

    def on_train_end(self, trainer, module):
        self.seen.append((type(module), float(trainer.callback_metrics["loss"])))


def test_callbacks_and_loggers_see_every_stage_and_change_nothing(tmp_path):
    settings, recorder, logger = TINY | {"optim.budget": 1}, Recorder(), CSVLogger(tmp_path, "", "")
    callbacks = [recorder, LearningRateMonitor("step"), ModelCheckpoint(tmp_path / "kept")]
    solution = solve(claim(), 2, settings=settings, callbacks=callbacks, logger=logger)
    assert solution.price == solve(claim(), 2, settings=settings).price
    kinds, stages = [kind for kind, _ in recorder.seen], solution.result["stages"].values()
    assert (kinds[0], kinds[-1], len(kinds)) == (
        FaceliftModule,
        DBDPStepModule,
        sum(s.get("rounds", 0) for s in stages),
    )
    steps = [int(row["step"]) for row in rows((tmp_path / "metrics.csv").read_text()) if row["loss"]]
    assert steps == sorted(set(steps))
    assert len(steps) > 3
    assert "maturity" in (tmp_path / "hparams.yaml").read_text()
    assert any((tmp_path / "kept").iterdir())
    with pytest.raises(InputError, match="Callback"):
        solve(claim(), callbacks=[print])
