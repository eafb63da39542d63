module github.com/fluidfs/fluidfs/tools

go 1.26.8
