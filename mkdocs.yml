site_name: mpecdemand
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warnings: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Starting:
      - choosing.md
      - course.md
      - from-pyblp.md
      - glossary.md
  - Inputs:
      - data.md
      - model.md
      - instruments.md
  - Estimators:
      - formulations/mpec.md
      - formulations/count-gmm.md
      - formulations/ezmpec.md
      - formulations/ezmpec-inference.md
      - formulations/bounds.md
      - formulations/profiled-bounds.md
      - formulations/nonparametric.md
      - formulations/likelihoods.md
      - formulations/micro-gmm.md
      - formulations/ladder.md
      - formulations/unknown-market-size.md
  - Answers:
      - results.md
      - counterfactuals.md
      - comparing.md
      - command-line.md
  - Programs:
      - programs.md
      - solvers.md
      - writing-a-formulation.md
  - Evidence:
      - replications.md
      - speed.md
      - monte-carlo.md
      - parallel.md
  - Replications in full:
      - replications/lieber-wiemann.md
      - replications/gandhi-lu-shi-2023.md
      - replications/gandhi-lu-shi-2013.md
      - replications/grieco.md
      - replications/bugni-horowitz-zhang.md
      - replications/count-gmm.md
  - Reference:
      - api.md
      - architecture.md
      - upgrading.md
