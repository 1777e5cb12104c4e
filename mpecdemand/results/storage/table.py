"""Every class that a saved file can hold, and its fields. These names are the format.

A file names a class without its module, so a class that moves needs only its line here changed. A subclass lists the
fields that it adds. Add a new field here, and give it a default. Record any other change in `changes`.
"""

SAVED = {
    # Results
    "mpecdemand.results.outcome.Outcome": (
        "method citation model objective solves solution failures notes details _end_table"
    ),
    "mpecdemand.results.result.Result": "j_test link _beta _theta _delta _covariance _ranges _draws _optima",
    "mpecdemand.results.result.ChiSquaredTest": "statistic df p_value small_sample_p_value",
    "mpecdemand.results.sets.SetResult": "level quantities _intervals _ranges",
    "mpecdemand.results.likelihood.LikelihoodResult": "_delta_errors _delta_covariance",
    "mpecdemand.results.likelihood.DeltaCovariance": "rows sizes blocks left right with_parameters",
    "mpecdemand.formulations.bounds.result.BoundsResult": (
        "failed_replications specification_test _shares _offsets _ends _effects"
    ),
    "mpecdemand.formulations.bounds.specification.SpecificationTest": "statistic critical_value p_value",
    "mpecdemand.formulations.counts.result.CountResult": "specification_test _effects _shock_params _sales_table",
    "mpecdemand.formulations.ezmpec.result.EZResult": "bounds alpha _likeliest",
    "mpecdemand.formulations.ezmpec.inference.ParameterTest": ("statistic df critical_value p_value alpha rejected"),
    "mpecdemand.formulations.market_size.result.MarketSizeResult": "critical_value _formulation _starts _seed",
    "mpecdemand.formulations.market_size.sensitivity.Sensitivity": "quantity level _radii _ends",
    "mpecdemand.formulations.micro.result.MicroResult": "_micro_moments",
    "mpecdemand.formulations.nonparametric.bounds.ShareBounds": (
        "bounds level cells violation goods citation _prices _ends"
    ),
    "mpecdemand.algebra.evidence.Evidence": (
        "program status iterations objective infeasibility stationarity variables constraints jacobian_nonzeros "
        "hessian_nonzeros building_seconds derivative_seconds solver_seconds library curvature is_accelerator"
    ),
    "mpecdemand.algebra.solution.Solution": (
        "evidence arrays labels multiplier_arrays history constraint_labels variable_states constraint_states _descent"
    ),
    # The model and its data
    "mpecdemand.model.model.Model": (
        "arguments data input_data input_rows integration effects linear tastes endogenous endogenous_columns "
        "instruments nest_of draws beta theta"
    ),
    "mpecdemand.model.effects.FixedEffects": "rows names codes levels",
    "mpecdemand.data.terms.Terms": "names values terms sources specs",
    "mpecdemand.demand.tastes.Tastes": (
        "characteristics demographics dimensions signs names characteristic_of variable_of"
    ),
    "mpecdemand.demand.draws.Draws": "values weights starts counts description symmetric",
    "mpecdemand.demand.parameters.Parameters": "names start lower upper scale",
    "mpecdemand.model.clusters.Clusters": "names codes lags times",
    "mpecdemand.demand.integration.Halton": "n seed",
    "mpecdemand.demand.integration.MonteCarlo": "n seed",
    "mpecdemand.demand.integration.Quadrature": "nodes_per_dimension",
    "mpecdemand.demand.integration.Sobol": "n seed",
    "mpecdemand.data.data.Data": ("products names markets market_of sales agents consumers outside importance_weights"),
    "mpecdemand.data.data.ColumnNames": "market product share quantity size price firm",
    "mpecdemand.data.sales.Sales": "amounts shares sizes",
    "mpecdemand.data.sales.Shares": "inside outside",
    "mpecdemand.data.people.Agents": "table market_of weights",
    "mpecdemand.data.people.Consumers": "table market_of chosen_row",
    "mpecdemand.data.files.file.File": "path sheet header separator decimal encoding names",
    # What a user's own class of results may hold
    "mpecdemand.formulations.mpec.MPEC": "steps zeros shares variable moments concentrate inclusive_values",
    "mpecdemand.formulations.mpec.NestedFixedPoint": "steps zeros",
    "mpecdemand.formulations.bounds.estimator.Bounds": (
        "continuous discrete r_max interact projections iota_lower iota_upper link form bootstrap"
    ),
    "mpecdemand.formulations.counts.estimator.CountGMM": "variance steps",
    "mpecdemand.formulations.ezmpec.estimator.EZMPEC": "bounds alpha ranges inclusive_values select",
    "mpecdemand.formulations.profiled.estimator.ProfiledBounds": (
        "parameters level epsilon aggregation critical draws block shrinkage subsample continuous discrete r_max "
        "interact projections"
    ),
    "mpecdemand.formulations.market_size.estimator.UnknownMarketSize": (
        "outside radius benchmark level critical bootstrap tolerance parameters pairs cubes r_max resolution "
        "effects products directions"
    ),
    "mpecdemand.formulations.likelihood.cleer.CLEER": (
        "steps zeros integration check_integration sampling optimal_instruments cheap variance"
    ),
    "mpecdemand.formulations.likelihood.relatives.MDLE": "steps zeros integration check_integration sampling",
    "mpecdemand.formulations.likelihood.relatives.ShareConstrained": ("steps zeros integration check_integration"),
    "mpecdemand.formulations.likelihood.relatives.MixedLogit": "steps zeros integration check_integration",
    "mpecdemand.formulations.likelihood.score.ScoreGMM": (
        "steps zeros integration check_integration share_constraints sampling"
    ),
    "mpecdemand.formulations.micro.conformant.ConformantGMM": "integration exact_shares steps zeros",
    "mpecdemand.formulations.micro.estimator.MicroGMM": "moments conditional exact_shares steps zeros form",
    "mpecdemand.formulations.micro.moments.MicroMoment": "term buyers group markets value observations survey",
    "mpecdemand.solvers.ipopt.Ipopt": "hessian options derivatives",
    "mpecdemand.solvers.cyipopt.CyIpopt": "hessian options",
    "mpecdemand.solvers.pyomo.Pyomo": "hessian options executable",
    "mpecdemand.solvers.casadi.Casadi": "plugin options",
    "mpecdemand.algebra.solution.Iterate": "x multipliers status iterations history library",
    "mpecdemand.formulations.common.search.Best": "solution optima",
    "mpecdemand.formulations.common.search.Search": "solver starts seed jobs accelerate",
    "mpecdemand.algebra.checks.DerivativeCheck": "table tolerance",
    "mpecdemand.reporting.comparison.comparison.Comparison": "_columns",
    "mpecdemand.reporting.comparison.columns.Column": "label result error seconds",
    "mpecdemand.reporting.zeros.ZeroDiagnosis": (
        "rows zeros unit top_fifth by_product by_market long_tail notes _advice"
    ),
    "mpecdemand.reporting.advice.Advice": "text formulations",
    "mpecdemand.simulation.result.MonteCarloResult": "design seed _records",
    "mpecdemand.designs.base.Sample": "model truth latent",
    "mpecdemand.designs.bugni_horowitz_zhang.BugniHorowitzZhang": "markets products sigma strength error",
    "mpecdemand.designs.gandhi_lu_shi_2013.BinaryLogit": "spread far markets consumers",
    "mpecdemand.designs.gandhi_lu_shi_2013.LongTail": "spread constant markets products consumers",
    "mpecdemand.designs.gandhi_lu_shi_2023.ManyZeros": "intercept markets products consumers draws nodes",
    "mpecdemand.designs.gandhi_lu_shi_2023.ExtremeZeros": "",
    "mpecdemand.designs.gandhi_lu_shi_2023.Scanner": "markets products consumers price_coefficient",
    "mpecdemand.designs.grieco.Grieco": ("markets consumers population pi sigma strength noise draws keep_zeros"),
    "mpecdemand.designs.lieber_wiemann.LieberWiemann": "consumers random random_price markets products price_sigma",
    "mpecdemand.designs.one_taste.OneTaste": "markets products consumers",
    "mpecdemand.designs.valuations.CommonValuations": "markets products consumers",
}
