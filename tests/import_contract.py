"""A contract for import-linter: a module outside a package imports that package, and never a module inside it."""

from importlinter import Contract, ContractCheck, output


class ThroughInit(Contract):
    def check(self, graph, verbose):
        broken = [
            f"{importer} -> {imported}"
            for imported in sorted(graph.find_descendants("ecops"))
            for importer in sorted(graph.find_modules_that_directly_import(imported))
            if not f"{importer}.".startswith(imported.rpartition(".")[0] + ".")
        ]
        return ContractCheck(kept=not broken, metadata={"broken": broken})

    def render_broken_contract(self, check):
        for line in check.metadata["broken"]:
            output.print_error(line)
