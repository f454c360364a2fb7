"""Tokyo's weekly measles counts: Whittle's fit, and the kernels compared by the conditional loss."""

import torch_mbpp as mb
from experiments.runner import Run, shared_file
from torch_mbpp.io.tables import read_table


def run(run: Run, data: str, kernels: list[str], starts: int) -> None:
    panel = read_table(shared_file(data))

    def steady(kernel: mb.Kernel) -> mb.MBPP:
        return mb.MBPP(kernel, mb.Constant())

    for loss in (mb.WhittleLoss(), mb.ConditionalLoss(dispersion=True)):
        run.text(f"```text\n{mb.fit(steady(mb.ExponentialKernel()), panel, loss, starts=starts).summary()}\n```")
    table = mb.compare_kernels(panel, kernels, model=steady, starts=starts)
    columns = ["branching_ratio", "branching_ratio_low", "branching_ratio_high", "aic", "delta_aic"]
    run.table(["kernel", *columns], [[row.kernel, *(f"{row[c]:.2f}" for c in columns)] for _, row in table.iterrows()])
