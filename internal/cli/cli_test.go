package cli

import (
	"os"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestSizesAreRead(t *testing.T) {
	for text, want := range map[string]Size{
		"0": 0, "4096": 4096, "12B": 12, "16MiB": 16 << 20, "16mib": 16 << 20, "10G": 10 << 30,
		"10 GiB": 10 << 30, "1.5K": 1536, "2GB": 2e9, "7EiB": 7 << 60,
	} {
		var got Size
		if err := got.Set(text); err != nil || got != want {
			t.Errorf("%q is read as %d (error %v), want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "G", "-1", "+1", "1e3", "0x10", "NaN", "Inf", "1.2.3", "5X", "5XB", "5Gi", "5iB", "5é", "8EiB"} {
		var got Size
		if err := got.Set(text); err == nil {
			t.Errorf("%q is read as %d, want an error", text, got)
		}
	}
}

func TestSizesAreWritten(t *testing.T) {
	for size, want := range map[Size]string{
		0: "0 B", 1023: "1023 B", 1024: "1 KiB", 1536: "1.5 KiB", 1<<20 - 1: "1 MiB", 10 << 30: "10 GiB", 1<<63 - 1: "8 EiB",
	} {
		if got := size.String(); got != want {
			t.Errorf("%d is written as %q, want %q", size, got, want)
		}
	}
}

func TestTextIsSafeForTerminals(t *testing.T) {
	for _, c := range []struct{ text, name, message string }{
		{"plan 2.txt", "plan 2.txt", "plan 2.txt"},
		{"zürich/東京", "zürich/東京", "zürich/東京"},
		{"a\x1b[2Jb", `"a\x1b[2Jb"`, `a\x1b[2Jb`},
		{"n\xff", `"n\xff"`, `n\xff`},
		{"a\u202eb\r", `"a\u202eb\r"`, `a\u202eb\r`},
		{"two\nlines", `"two\nlines"`, "two\nlines"},
		{`"quoted"`, `"\"quoted\""`, `"quoted"`},
	} {
		if name, message := Name(c.text), Message(c.text); name != c.name || message != c.message {
			t.Errorf("%q is the name %s and the message %s, want %s and %s", c.text, name, message, c.name, c.message)
		}
	}
}

// run executes a command with two flags, and returns what it saw or its complaint.
func run(t *testing.T, args ...string) string {
	var out strings.Builder
	var size Size
	root := &cobra.Command{Use: "tool", Args: Args(0, 0)}
	root.Flags().Var(&size, "cache-size", "")
	dataDir := DataFlag(root.Flags())
	root.RunE = func(*cobra.Command, []string) error {
		dir, err := dataDir()
		if err == nil {
			out.WriteString(dir + " " + size.String())
		}
		return err
	}
	root.SetArgs(append([]string{}, args...))
	root.SetErr(&out)
	if failed := Execute(t.Context(), root) != 0; failed != strings.HasPrefix(out.String(), "tool: ") {
		t.Errorf("failed is %v, with the output %q", failed, out.String())
	}
	return out.String()
}

func TestFlagsAndVariables(t *testing.T) {
	type env = map[string]string
	for name, c := range map[string]struct {
		env  env
		args []string
		want string
	}{
		"defaults":          {nil, nil, "/home/u/.local/share/fluidfs 0 B"},
		"XDG":               {env{"XDG_DATA_HOME": "/x"}, nil, "/x/fluidfs 0 B"},
		"relative XDG":      {env{"XDG_DATA_HOME": "x"}, nil, "/home/u/.local/share/fluidfs 0 B"},
		"no home":           {env{"HOME": ""}, nil, "name one with --data"},
		"variables":         {env{"FLUIDFS_DATA": "/d", "FLUIDFS_CACHE_SIZE": "2K"}, nil, "/d 2 KiB"},
		"a flag wins":       {env{"FLUIDFS_CACHE_SIZE": "bad"}, []string{"--cache-size", "3K"}, " 3 KiB"},
		"a bad variable":    {env{"FLUIDFS_CACHE_SIZE": "bad"}, nil, "tool: FLUIDFS_CACHE_SIZE: "},
		"an empty variable": {env{"FLUIDFS_DATA": ""}, nil, "tool: FLUIDFS_DATA is empty"},
		"a bad flag":        {nil, []string{"--cache"}, "see tool --help"},
		"an empty --data":   {nil, []string{"--data", ""}, "--data is empty"},
		"an extra argument": {nil, []string{"x"}, "usage: tool"},
	} {
		t.Run(name, func(t *testing.T) {
			for _, variable := range []string{"XDG_DATA_HOME", "FLUIDFS_DATA", "FLUIDFS_CACHE_SIZE"} {
				t.Setenv(variable, "") // which has it put back afterwards
				if err := os.Unsetenv(variable); err != nil {
					t.Fatal(err)
				}
			}
			t.Setenv("HOME", "/home/u")
			for variable, value := range c.env {
				t.Setenv(variable, value)
			}
			if got := run(t, c.args...); !strings.Contains(got, c.want) {
				t.Errorf("got %q, want it to hold %q", got, c.want)
			}
		})
	}
}
