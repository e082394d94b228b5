"""What users describe: families, problems, limits and inputs. All checking happens here."""
