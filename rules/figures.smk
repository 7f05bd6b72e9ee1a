rule figures:
    """Stage 5."""
    input:
        expand("figures/{name}.{kind}", name=FIGURES, kind=["png", "pdf", "csv"]),
        expand("figures/{name}.csv", name=TABLES),
        "docs/claims.md",
        "results/claims.html",


for name, (source, results) in FIGURES.items():

    rule:
        name:
            f"figure_{name}"
        input:
            **results,
        output:
            png=report(
                f"figures/{name}.png",
                caption=f"../captions/{name}.rst",
                category="Figures",
                labels={"figure": name},
            ),
            pdf=f"figures/{name}.pdf",
            csv=f"figures/{name}.csv",
        log:
            f"logs/figures/{name}.log",
        conda:
            ENVIRONMENT
        threads: 1
        resources:
            mem_mb=1000,
            runtime=10,
        params:
            call=call(f"figures.{source}.{name}"),
        script:
            "../scripts/draw.py"


for name, (source, results) in TABLES.items():

    rule:
        name:
            f"table_{name}"
        input:
            **results,
        output:
            report(
                f"figures/{name}.csv",
                caption=f"../captions/{name}.rst",
                category="Tables",
                labels={"table": f"{name}.csv"},
            ),
        log:
            f"logs/figures/{name}.log",
        conda:
            ENVIRONMENT
        threads: 1
        resources:
            mem_mb=1000,
            runtime=10,
        params:
            call=call(f"{source}.{name}"),
        script:
            "../scripts/tabulate.py"


rule claims:
    """The verdicts, as pages."""
    input:
        "figures/claims.csv",
    output:
        markdown="docs/claims.md",
        html=report(
            "results/claims.html",
            caption="../captions/claims.rst",
            category="Claims",
            labels={"page": "verdicts"},
        ),
    log:
        "logs/claims.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        code=source_hash("_paper.claims_page"),
    script:
        "../scripts/render_claims.py"
