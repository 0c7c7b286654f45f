"""The cold start: from samples and no guess to f_m, m, φ and ψ."""
