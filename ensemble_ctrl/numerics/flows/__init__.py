"""The paper's consensus flows."""
