package promise

import (
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Source is a package as the compiler sees it, without its tests.
type Source struct {
	*types.Package
	Files []*ast.File
	Info  *types.Info
}

// Load reads the package in a directory. What that imports comes from the build cache.
func Load(t testing.TB, dir string) Source {
	t.Helper()
	var complaints strings.Builder
	list := exec.Command("go", "list", "-deps", "-export", "-f", `{{.ImportPath}}|{{.Export}}|{{join .GoFiles " "}}`, ".")
	list.Dir, list.Stderr = dir, &complaints
	out, err := list.Output()
	if err != nil {
		t.Fatalf("go list: %v\n%s", err, &complaints)
	}
	compiled := map[string]string{}
	var self []string // which comes last
	for line := range strings.Lines(string(out)) {
		self = strings.Split(line, "|")
		compiled[self[0]] = self[1]
	}

	positions := token.NewFileSet()
	s := Source{Info: &types.Info{Types: map[ast.Expr]types.TypeAndValue{}, Defs: map[*ast.Ident]types.Object{}, Uses: map[*ast.Ident]types.Object{}}}
	for name := range strings.FieldsSeq(self[2]) {
		file, err := parser.ParseFile(positions, filepath.Join(dir, name), nil, parser.SkipObjectResolution)
		must(t, err)
		s.Files = append(s.Files, file)
	}
	config := types.Config{Importer: importer.ForCompiler(positions, "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(compiled[path])
	})}
	s.Package, err = config.Check(self[0], positions, s.Files, s.Info)
	must(t, err)
	return s
}
