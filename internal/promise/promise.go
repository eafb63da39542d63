// Package promise helps tests to hold each build to what releases have promised,
// as the directory promises/ records it: listings of the surfaces that programs
// use, and data that releases have stored.
package promise

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const (
	recordVariable = "PROMISES"
	recordCommand  = recordVariable + "=record go test -run Promised ./internal/promise ./cmd/... ./web"
)

// Lines is a surface, with one fact a line. Facts are so small that a compatible
// change only adds some.
type Lines []string

// Add adds a fact.
func (l *Lines) Add(format string, args ...any) { *l = append(*l, fmt.Sprintf(format, args...)) }

// Keep fails a test unless a surface is as its listing says.
func Keep(t testing.TB, listing string, surface Lines) {
	t.Helper()
	if err := compare(filepath.Join(dir(t), listing), surface, os.Getenv(recordVariable) == "record"); err != nil {
		t.Error(err)
	}
}

// compare may record what is new, but never takes a line away.
func compare(file string, surface Lines, record bool) error {
	text, err := os.ReadFile(file)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	listed := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	gone, added := without(listed, surface), without(surface, listed)
	switch {
	case len(gone) > 0:
		return fmt.Errorf("this breaks programs, unless no release has had these lines of %s:%s%s", file, marked("-", gone), marked("+", added))
	case len(added) == 0:
		return nil
	case record:
		return os.WriteFile(file, []byte(strings.Join(without(surface, nil), "\n")+"\n"), 0o644)
	}
	return fmt.Errorf("%s lacks these lines:%s\nTo promise them for ever, run:\n%s", file, marked("+", added), recordCommand)
}

// without returns the lines that are not among the others, in order and once each.
func without(lines, others []string) []string {
	rest := slices.Compact(slices.Sorted(slices.Values(lines)))
	return slices.DeleteFunc(rest, func(line string) bool { return slices.Contains(others, line) })
}

func marked(sign string, lines []string) (text string) {
	for _, line := range lines {
		text += "\n" + sign + " " + line
	}
	return text
}

// dir finds promises/ from the directory of any package.
func dir(t testing.TB) string {
	t.Helper()
	at, err := os.Getwd()
	for ; err == nil && at != "/"; at = filepath.Dir(at) {
		if _, err := os.Stat(filepath.Join(at, "go.mod")); err == nil {
			return filepath.Join(at, "promises")
		}
	}
	t.Fatalf("the test does not run inside the module (%v)", err)
	return ""
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
