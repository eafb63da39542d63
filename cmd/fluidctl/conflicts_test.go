package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
)

func TestConflictsAreQuotedAndBounded(t *testing.T) {
	odd := control.Conflict{Path: "/d/\x1b[2J\xff", Copy: "/d/a\nb", Node: "ash"}
	list := append([]control.Conflict{{Path: "/moved"}}, slices.Repeat([]control.Conflict{odd}, maxConflictRows+6)...)
	text := describeConflicts(control.Mount{Dir: "/m"}, list)
	for _, want := range []string{`"/m/d/\x1b[2J\xff"`, `"a\nb"`, "a move was undone", "and 7 more"} {
		if !strings.Contains(text, want) {
			t.Errorf("%q is not in %q", want, text[:400])
		}
	}
}
