"""Sum rate against SNR for two interfering cells: WMMSE beside the usual baselines.

The whole sweep, every SNR with every channel, is one batch.
"""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure

from torchbsum import wmmse


def main(path: str | Path = "sum_rate.png", realisations: int = 100) -> None:
    serving = [0, 0, 0, 1, 1, 1]
    channel = wmmse.rayleigh_channel(users=6, cells=2, tx=4, batch=realisations, seed=0)
    own_cell = torch.tensor(serving)[:, None] == torch.arange(2)
    gain = torch.where(own_cell, 1, 0.1)  # the other cell is 10 dB weaker
    channel = channel * gain.sqrt()[..., None, None]
    snr_db = torch.arange(-10, 31, 5)
    power = 10 ** (snr_db / 10)[:, None, None]  # (SNR, channel, cell)

    precoders = {
        "WMMSE": wmmse.solve(channel, power, 1.0, serving=serving, tol=1e-5).precoders,
        "regularised zero-forcing": wmmse.zero_forcing(channel, power, 1.0, serving=serving),
        "zero-forcing": wmmse.zero_forcing(channel, power, serving=serving),
        "matched filter": wmmse.matched_filter(channel, power, serving=serving),
    }
    curves = {
        name: wmmse.rates(channel, v, 1.0, serving=serving).sum(-1).mean(-1)
        for name, v in precoders.items()
    }

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    print(f"{'SNR in dB':26}" + "".join(f"{db:6}" for db in snr_db.tolist()))
    for (name, curve), marker in zip(curves.items(), "os^d", strict=True):
        print(f"{name:26}" + "".join(f"{rate:6.1f}" for rate in curve))
        axes.plot(snr_db, curve, marker=marker, label=name)
        assert name == "WMMSE" or (curve < curves["WMMSE"]).all()
    axes.set(xlabel="SNR (dB)", ylabel="mean sum rate (bit/s/Hz)", ylim=0)
    axes.set_title("2 cells × 3 users, 4 antennas a cell, Rayleigh fading")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=150)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
