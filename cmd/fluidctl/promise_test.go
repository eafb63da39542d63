package main

import (
	"go/ast"
	"go/constant"
	"go/types"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/promise"
)

func TestTheCommandsAreAsPromised(t *testing.T) {
	promise.Keep(t, "fluidctl.txt", promise.Commands(t, newRoot()))
}

// The types that each command prints are read from the source, so there is no table to go stale.
func TestTheJSONIsAsPromised(t *testing.T) {
	p := readProgram(t)
	var lines promise.Lines
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		name := strings.TrimPrefix(cmd.CommandPath(), "fluidctl ")
		printed := p.printedBy(p.makers[cmd.Short], map[*ast.FuncDecl]bool{})
		if len(printed) == 0 && !cmd.HasSubCommands() {
			t.Errorf("cannot tell what %s prints", name)
		}
		for _, result := range printed {
			switch types.TypeString(result, (*types.Package).Name) {
			case "control.Placement":
				lines.AddJSON(t, name+" PATH:", "", result)
			case "control.Finding": // printed one by one, into an array
				lines.AddJSON(t, name+":", "."+strings.Split(findingsOpen, `"`)[1]+"[]", result)
			default:
				lines.AddJSON(t, name+":", "", result)
			}
		}
		for _, member := range cmd.Commands() {
			visit(member)
		}
	}
	for _, cmd := range newRoot().Commands() {
		visit(cmd)
	}
	promise.Keep(t, "json.txt", lines)
}

type program struct {
	promise.Source
	functions map[types.Object]*ast.FuncDecl
	// makers has the function that makes each command, by the command's summary.
	makers map[string]*ast.FuncDecl
}

func readProgram(t *testing.T) program {
	p := program{promise.Load(t, "."), map[types.Object]*ast.FuncDecl{}, map[string]*ast.FuncDecl{}}
	for _, file := range p.Files {
		for _, decl := range file.Decls {
			if f, ok := decl.(*ast.FuncDecl); ok {
				if summary := p.summaryIn(f); summary != "" {
					p.makers[summary] = f
				} else if f.Name.Name != "show" {
					p.functions[p.Info.Defs[f.Name]] = f
				}
			}
		}
	}
	return p
}

func (p program) summaryIn(f *ast.FuncDecl) string {
	for node := range ast.Preorder(f) {
		if pair, ok := node.(*ast.KeyValueExpr); ok && types.ExprString(pair.Key) == "Short" {
			return constant.StringVal(p.Info.Types[pair.Value].Value)
		}
	}
	return ""
}

// printedBy returns the types that a function encodes, or any that it refers to.
func (p program) printedBy(f *ast.FuncDecl, seen map[*ast.FuncDecl]bool) (printed []types.Type) {
	if f == nil || seen[f] {
		return nil
	}
	seen[f] = true
	for node := range ast.Preorder(f) {
		switch node := node.(type) {
		case *ast.Ident:
			printed = append(printed, p.printedBy(p.functions[p.Info.Uses[node]], seen)...)
		case *ast.CallExpr:
			if types.ExprString(node.Fun) == "show" {
				printed = append(printed, p.Info.TypeOf(node.Args[2]))
			} else if called, ok := node.Fun.(*ast.SelectorExpr); ok && encodes(p.Info.Uses[called.Sel]) {
				printed = append(printed, p.Info.TypeOf(node.Args[0]))
			}
		}
	}
	return printed
}

func encodes(called types.Object) bool {
	return called.Pkg() != nil && called.Pkg().Path() == "encoding/json" && slices.Contains([]string{"Encode", "Marshal", "MarshalIndent"}, called.Name())
}
