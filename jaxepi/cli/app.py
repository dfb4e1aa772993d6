"""The command line. Each command imports its work when it runs, so that `--help` answers at once."""

import contextlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from .. import __version__
from ..errors import JaxepiError
from ..process import collect_rarely
from .output import Output
from .session import complain, session

# Exit statuses.
MISTAKE = 1
MISUSE = 2
NOT_CONVERGED = 3
INCOMPLETE = 4
INTERRUPTED = 130

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

Study = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.", show_default=False)]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result in that folder.")]


def _out(default: str) -> typer.models.OptionInfo:
    return typer.Option(
        "--out", metavar="DIR", help=f"The folder for the results. {default}", show_default=False
    )


Out = Annotated[Path | None, _out("By default results, or results-2 and so on if that holds some.")]


@app.callback(invoke_without_command=True)
def _jaxepi(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False,
) -> None:
    """Fit, simulate and analyse epidemic models with latency, infection, recovery and vaccine age.

    Start with `jaxepi demo`. The other commands read a study: a TOML file that holds a model and names
    its data.
    """
    if version or context.invoked_subcommand is None:
        print(f"jaxepi {__version__}" if version else context.get_help())
        raise typer.Exit


@app.command()
def demo(
    out: Annotated[Path | None, _out("By default jaxepi-demo, or jaxepi-demo-2 and so on.")] = None,
    overwrite: Overwrite = False,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Of the noise in the counts.")] = 0,
) -> int:
    """Recover a matrix and a relapse profile from synthetic counts."""
    with Output("demo", out, overwrite) as output, session():
        from .demo import run_demo

        return 0 if run_demo(output, seed) else NOT_CONVERGED


@app.command()
def fit(study: Study, out: Out = None, overwrite: Overwrite = False) -> int:
    """Fit a study's model to its data.

    Writes result.json, report.html, the saved result and tables. A fit that was stopped resumes when the
    same command is run again. One that does not converge writes its results and exits with status 3.

    The study's [multi_start], [profile_likelihood], [sample] and [forecast] run after the fit. If one
    fails, all else is written and the status is 4.
    """
    with Output("fit", out, overwrite) as output, session():
        from .fit import run_fit

        converged, complete = run_fit(study, output)
        if not converged:
            return NOT_CONVERGED
        return 0 if complete else INCOMPLETE


@app.command()
def simulate(study: Study, out: Out = None, overwrite: Overwrite = False) -> None:
    """Solve a study's model from its start.

    Writes the people in each compartment and the events of each flow as tables, and a picture.
    """
    with Output("simulate", out, overwrite) as output, session():
        from .simulate import run_simulation

        run_simulation(study, output)


@app.command()
def analyze(
    study: Study,
    out: Annotated[Path | None, _out("By default they are only printed.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Find a model's R0, growth rate, equilibria and elasticities."""
    destination = contextlib.nullcontext() if out is None else Output("analyze", out, overwrite)
    with destination as output, session():
        from .analyze import run_analysis

        run_analysis(study, output)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line. A user's mistake is a line on standard error and a non-zero status."""
    status = MISTAKE
    if arguments is None:  # the process is ours
        collect_rarely()
    try:
        status = app(arguments, prog_name="jaxepi", standalone_mode=False)
    except JaxepiError as error:
        complain(str(error))
    except MemoryError:
        complain("out of memory; use fewer times or groups, or a looser tolerance")
    except (KeyboardInterrupt, typer.Abort):
        status = INTERRUPTED
    except Exception as error:
        # The class of usage errors is Click's in some versions of Typer, and private in others.
        format_message = getattr(error, "format_message", None)
        if format_message is None:
            raise
        command = getattr(getattr(error, "ctx", None), "command_path", "jaxepi")
        complain(f"{format_message()} See `{command} --help`.")
        status = MISUSE
    sys.exit(status or 0)
