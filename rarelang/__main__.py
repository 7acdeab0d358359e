from rarelang.cli.main import main

main(prog_name="rarelang")
