"""The scenario, its files and its sizing. Out comes one resolved job."""
