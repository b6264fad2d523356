"""The values of ``statistic=``: one file for each, with no design in it."""
