"""The records of the saved format, and their fields.

This table is the format, and it names no class. To change it is to make a new version,
which must go on reading the old ones. `records.py` maps the records to today's classes.
"""

FORMAT = 4

_SMOOTH = "orders levels margins products penalties means envelope"
FIELDS = {
    "description": "mean variance dependence groups time pair_columns has_plain_columns "
    "schedule weights aliased random clusters cluster_random dropout is_binomial "
    "is_ordinal random_scale censored responses most_steps",
    "responses": "labels expressions column censored",
    "formula": "text terms expressions response",
    "random terms": "formula blocks by",
    "variable": "name role",
    "poly": "degree raw n_rows origin centres scales",
    "spline": "low high basis",
    "ns": "low high basis",
    "envelope": "kind size shortest",
    "ps": _SMOOTH,
    "ss": _SMOOTH,
    "kernel": "window is_plain levels",
    "patsy transform": "fields",
    "margin": "functions roughness",
    "ps basis": "basis low high",
    "ss basis": "low width points combinations",
    "window": "bandwidth shape",
    "spec": "description requirements components scale categories groups schedule "
    "known random cluster_random outcomes subject_means scales",
    "requirements": "has_formula models_dependence allows_ties time_use pair_variable "
    "owns_variances is_serial n_states has_units",
    "component": "layout kept names terms parts smooth_terms penalties conditioner "
    "triangle aliases",
    "layout": "formula coding kernel_terms n_constants collective has_thresholds",
    "coding": "names terms shapes products",
    "shape": "width levels",
    "kernel terms": "expressions window has_intercept",
    "penalty": "term name weights",
    "aliases": "names places null",
    "time scale": "name origin labels is_duration is_nominal is_ordered",
    "schedule": "times scale",
    "known covariates": "scale grid constant by_visit unknown",
    "rows": "columns index kept subject labels cluster cluster_labels",
    "totals": "n_rows n_subjects most_rows shortest_lag longest_lag total_span response_sum "
    "response_low response_high n_clusters smallest_cluster largest_cluster n_left n_right "
    "n_further",
    "column summary": "counts mean sd is_binned by_response",
    "procedure": "method controls options",
    "controls": "start maxiter tol starts",
    "mean curve": "smoother coefficients remainder design influence resid autoregression",
    "variance curve": "smoother squares",
    "smoother": "kernel bandwidth shape",
    "uncertainty": "model_root correction df satterthwaite is_observed blind",
    "satterthwaite": "mean_root slopes",
    "kenward-roger": "mean_root slopes",
    "reference grid": "covariates unconditioned averages index exposure columns "
    "held held_in_tests warning",
    "covariates": "linear kernel offset",
    "findings": "term_tests warnings notes qic remark_parts",
}

#: The keys of a fit's "details", which say how its solver ended. One that is None is left out.
ENDING_FIELDS = (
    "gaps runner_up flat resolution anchor integration_error variance_working "
    "variance_working_corr staying n_dropouts n_unmatched weight_range effective_share "
    "smoothing is_held criterion initial bandwidth_scores iterate selected_by"
)
