"""What every layer needs: checks of arguments, summaries and progress bars."""
