package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"
)

// configured runs a command whose default file holds some text, and returns what it
// saw or its complaint. With shares, the file's other keys are not the command's.
func configured(t *testing.T, shares bool, text string, args ...string) string {
	base := t.TempDir()
	dir := filepath.Join(base, "fluidfs")
	t.Setenv("XDG_CONFIG_HOME", base)
	t.Setenv("HOME", "/home/u")
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(dir, "config.toml"), []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	var size Size
	root := &cobra.Command{Use: "tool"}
	flags := root.Flags()
	flags.Var(&size, "cache-size", "")
	only, timeout, dataDir := flags.StringSlice("only", nil, ""), flags.Duration("timeout", 0, ""), DataFlag(flags)
	if shares {
		ConfigFlag(flags, nil)
	} else {
		ConfigFlag(flags, flags)
	}
	root.RunE = func(*cobra.Command, []string) error {
		dir, err := dataDir()
		fmt.Fprintf(&out, "%s %v %q %v", dir, size, *only, *timeout)
		return err
	}
	root.SetArgs(append([]string{}, args...))
	root.SetErr(&out)
	Execute(t.Context(), root)
	return strings.ReplaceAll(out.String(), dir, "DIR")
}

func TestConfigurationFile(t *testing.T) {
	const (
		good = "# A node.\ndata = '/d'\ncache-size = 2_048\nonly = [\n '/a,b',\n '/c',\n]\ntimeout = \"5s\"\n"
		read = `/d 2 KiB ["/a,b" "/c"] 5s`
	)
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(good)
	for text, want := range map[string]string{
		good: read, wide: read,
		"\ufeff" + strings.ReplaceAll(good, "\n", "\r\n"): read,
		"data = 'd'":                      "DIR/d 0 B",
		"data = '~/d'":                    "/home/u/d 0 B",
		"only = '/a'":                     `["/a"]`,
		good + "cache_size = 1":           `DIR/config.toml, line 9: unknown key "cache_size": did you mean cache-size?`,
		"\ufeff\r\ncolour = 1\r\n":        `line 2: unknown key "colour"`,
		"config = 'other.toml'":           `line 1: unknown key "config"`,
		"data.dir = '/d'":                 `line 1: unknown key "data.dir"`,
		"\n[node]\ndata = '/d'":           "line 2: unknown table [node]",
		"data = '/d'\ndata = '/e'":        "line 2: ",
		"\n\ncache-size = 10GiB":          "line 3: ",
		"\ndata = '/z\xfcrich'":           "line 2: this is not UTF-8",
		"timeout = 30":                    `line 1: timeout: "30" will not do: write a duration`,
		"data = ['/d']":                   "line 1: data: give one value",
		"only = [['/a']]":                 "line 1: only: give text",
		"\ndata = ''":                     "(data is set in DIR/config.toml, line 2)",
		strings.Repeat("#", 1<<20) + "\n": "more than 1 MiB",
	} {
		if got := configured(t, false, text); !strings.Contains(got, want) {
			t.Errorf("%.80q gives %q, want it to hold %q", text, got, want)
		}
	}
}

func TestFlagsWinOverVariablesAndThoseOverTheFile(t *testing.T) {
	t.Setenv("FLUIDFS_TIMEOUT", "2s")
	t.Setenv("FLUIDFS_CACHE_SIZE", "2K")
	const text = "data = '/d'\ncache-size = '3K'\ntimeout = '3s'\nonly = ['/a']"
	if got, want := configured(t, false, text, "--cache-size=1K", "--only=/b"), `/d 1 KiB ["/b"] 2s`; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestASharedFileGivesOnlyTheDataDirectory(t *testing.T) {
	if got, want := configured(t, true, "data = '/d'\ntimeout = '3s'\nsite = 'x'"), "/d 0 B [] 0s"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if got, want := configured(t, true, "half an edit", "--data=/e"), "/e 0 B [] 0s"; got != want {
		t.Errorf("with --data, got %q, want %q", got, want)
	}
}

func TestANamedFileMustExist(t *testing.T) {
	for arg, want := range map[string]string{"--config=/nowhere.toml": "no such file", "--config=": "--config is empty"} {
		if got := configured(t, false, "", arg); !strings.Contains(got, want) {
			t.Errorf("%s gives %q, want it to hold %q", arg, got, want)
		}
	}
}

func TestAFileThatCannotBeLookedForIsNotPassedOver(t *testing.T) {
	base := t.TempDir()
	t.Setenv("XDG_CONFIG_HOME", base)
	dir := filepath.Join(base, "fluidfs")
	if err := os.Symlink(dir, dir); err != nil { // unlike a mode, a loop stops root too
		t.Fatal(err)
	}
	if got, want := findConfig(), filepath.Join(dir, "config.toml"); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestManualHoldsAllHelpAsText(t *testing.T) {
	var out strings.Builder
	leaf := &cobra.Command{Use: "leaf PATH", Long: ".snapshots is a\\b", Run: func(*cobra.Command, []string) {}}
	leaf.Flags().Int("lines", 10, "show `N`")
	root := &cobra.Command{Use: "tool"}
	root.AddCommand(Group("group", "Holds", "", leaf))
	root.SetOut(&out)
	root.SetArgs([]string{"manual"})
	Execute(t.Context(), root)
	want := ".SS \"tool group leaf PATH\"\n.PP\n\\&.snapshots is a\\eb\n.TP\n.B \"\\-\\-lines N\"\n\\&show N (default 10)\n"
	if !strings.Contains(out.String(), want) {
		t.Errorf("the page lacks\n%s\nin\n%s", want, &out)
	}
}
