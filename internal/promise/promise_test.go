package promise

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAListingOnlyGrows(t *testing.T) {
	file := filepath.Join(t.TempDir(), "listing")
	for _, step := range []struct {
		surface      Lines
		record       bool
		said, listed string
	}{
		{Lines{"c", "a", "a"}, true, "<nil>", "a\nc\n"},
		{Lines{"c", "a"}, false, "<nil>", "a\nc\n"},
		{Lines{"a", "b", "c"}, false, "+ b\nTo promise", "a\nc\n"},
		{Lines{"a", "b"}, false, "- c\n+ b", "a\nc\n"},
		{Lines{"a", "b"}, true, "breaks programs", "a\nc\n"},
		{nil, true, "- a\n- c", "a\nc\n"},
		{Lines{"a", "b", "c"}, true, "<nil>", "a\nb\nc\n"},
	} {
		said := fmt.Sprint(compare(file, step.surface, step.record))
		if listed, _ := os.ReadFile(file); !strings.Contains(said, step.said) || string(listed) != step.listed {
			t.Fatalf("%+v: it said %q, and lists %q", step, said, listed)
		}
	}
}
