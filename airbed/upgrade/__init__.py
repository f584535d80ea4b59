"""What earlier releases stored, brought to today's form as it is read. No other code knows an old format.

Nothing here rewrites a user's file. The names that old code calls are kept in `nodes.released`.
"""
