"""Large Lyapunov equations with multiplicative noise, solved in low-rank form."""
