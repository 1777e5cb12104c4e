"""Write a result of CountGMM, and beside it the answers that it gave: python tests/saved/v1_counts/write.py

A file that exists is left alone. It stands for what users have saved, and must open in every later release.
"""

import json
import runpy
import sys
from pathlib import Path

import mpecdemand as md

HERE = Path(__file__).parent

if __name__ == "__main__" and not (path := HERE / "count_gmm.mpec").exists():
    sys.path.insert(0, str(HERE.parents[1]))
    import markets

    model = markets.model(
        markets.products(markets=40, most=4, consumers=40), instruments="z0 + z1", absorb="product_ids"
    )
    result = md.fit(model, md.CountGMM(variance="x"), jobs=1)
    assert result.converged, result
    assert result.specification_test is not None
    answers = runpy.run_path(str(HERE.parent / "v1" / "write.py"))["answers"]
    path.with_suffix(".json").write_text(json.dumps(answers(result)) + "\n")
    result.save(path)
