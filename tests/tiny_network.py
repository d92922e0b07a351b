"""Apart from `tiny`, so that only the workers that need it import torch."""

import os
import signal

from chanlab.estimators.families.graphnet.family import GraphNet


class LosesItsWorker(GraphNet):
    """Once, in step 89. It notes each step in the workspace."""

    name = "loses-its-worker"

    def teach(self, trainer):
        home = trainer.train.source.folder.parents[2]

        def loss(example):
            if self.network.training:
                with (home / "steps.txt").open("a") as notes:
                    notes.write(f"1 {trainer.step + 1}\n")
            if trainer.step == 88 and not (home / "killed").exists():
                (home / "killed").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return self.loss(example)

        trainer.run(loss)
