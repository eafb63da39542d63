package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/cli"
)

// lacking skips a test that cannot run here. In CI every test has to.
func lacking(t *testing.T, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("this test needs %s", what)
	}
	t.Skipf("this test needs %s", what)
}

func needTools(t *testing.T, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			lacking(t, tool)
		}
	}
}

func needFUSE(t *testing.T) {
	t.Helper()
	needTools(t, "fusermount3")
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		lacking(t, fmt.Sprintf("FUSE (%v)", err))
	}
	must(t, device.Close())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func smallTree(t *testing.T) string {
	dir := t.TempDir()
	must(t, os.MkdirAll(filepath.Join(dir, "a", "empty"), 0o755))
	for name, size := range map[string]int{"none": 0, "a/short": 10, "a/long": 3 * saltEveryBytes, ".gitignore": 1} {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(strings.Repeat("*", size)), 0o644))
	}
	return dir
}

// runTiny runs the program at a tiny size, and checks that it leaves nothing in
// its scratch directory: no file, mount or process.
func runTiny(ctx context.Context, t *testing.T, stderr io.Writer, args ...string) (stdout string, status int) {
	t.Helper()
	scratch := t.TempDir()
	var out strings.Builder
	cmd := newCommand()
	cmd.SetArgs(append([]string{
		"--scratch", scratch, "--tree", smallTree(t), "--warm", "--rounds=1",
		"--big-size=2MiB", "--reads=5", "--commits=3", "--scale-files=3", "--scale-size=1MiB", "--upkeep-files=3",
	}, args...))
	cmd.SetOut(&out)
	cmd.SetErr(stderr)
	status = cli.Execute(ctx, cmd)

	must(t, checkEmpty(ctx, inputs{}, scratch))
	commandLines, err := filepath.Glob("/proc/[0-9]*/cmdline")
	must(t, err)
	for _, name := range append(commandLines, "/proc/self/mounts") {
		if text, _ := os.ReadFile(name); strings.Contains(string(text), scratch) {
			t.Errorf("%s still names the scratch directory", name)
		}
	}
	return out.String(), status
}

func TestEveryQuickGroupRuns(t *testing.T) {
	needFUSE(t)
	needTools(t, "tar", "git", "sqlite3")
	other := t.TempDir()
	stdout, status := runTiny(t.Context(), t, t.Output(), "--json", "--groups=tree,git,big,sqlite,scale,upkeep", "other="+other)
	if status != 0 {
		t.Fatalf("exit status %d", status)
	}
	must(t, checkEmpty(t.Context(), inputs{}, other))
	var r report
	must(t, json.Unmarshal([]byte(stdout), &r))
	var got []string
	for _, table := range r.Tables {
		for _, c := range table.Columns {
			got = append(got, fmt.Sprint(c.Name, " ", len(c.Steps), c.PeakBytes["core1"] > 0))
		}
	}
	want := "FluidFS 11 true, other 11 false, 3 files 4 true, 30 files 4 true, 1 MiB 3 true, 10 MiB 3 true"
	if strings.Join(got, ", ") != want {
		t.Errorf("the columns, with their steps and whether they have a memory figure, are %q, want %q", got, want)
	}
	if rows := r.Upkeep.Rows; len(rows) != 5 || rows[4].Values[1] == 0 {
		t.Errorf("upkeep has the rows %v", rows)
	}
}

func TestDistantSites(t *testing.T) {
	needFUSE(t)
	needNamespaces(t)
	stdout, status := runTiny(t.Context(), t, t.Output(), "--groups=big", "--sites=3", "--rtt=4ms")
	if status != 0 || !strings.Contains(stdout, "peak memory, edge") || !strings.Contains(stdout, "One plain TCP stream") {
		t.Errorf("exit status %d, with the output:\n%s", status, stdout)
	}
}

// interrupter cancels a run when its progress mentions a cue.
type interrupter struct {
	strings.Builder
	cue    string
	cancel context.CancelFunc
}

func (i *interrupter) Write(p []byte) (int, error) {
	if strings.Contains(string(p), i.cue) {
		i.cancel()
	}
	return i.Builder.Write(p)
}

func TestAnInterruptedRunCleansUp(t *testing.T) {
	needFUSE(t)
	for _, cue := range []string{"FluidFS, big write", "other, big write"} {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		other, stderr := t.TempDir(), &interrupter{cue: cue, cancel: cancel}
		stdout, status := runTiny(ctx, t, stderr, "--groups=big", "other="+other)
		if status != 1 || stdout != "" || !strings.HasSuffix(stderr.String(), "bench: interrupted\n") {
			t.Errorf("at %q: exit status %d, with the output:\n%s%s", cue, status, stdout, stderr)
		}
		must(t, checkEmpty(t.Context(), inputs{}, other))
	}
}

func TestBadArgumentsAreRefused(t *testing.T) {
	dir := t.TempDir()
	for _, c := range []struct {
		args []string
		want string
	}{
		{[]string{dir}, "is not NAME=DIR"},
		{[]string{"a=" + dir, "a=" + dir}, "is taken"},
		{[]string{"a=" + dir + "/missing"}, "is not a directory"},
		{[]string{"a=" + dir, "--groups=scale"}, "no other directories"},
		{[]string{"--groups=tre"}, "there is no group"},
		{[]string{"--scenarios=cat"}, "there is no scenario"},
		{[]string{"--rounds=0"}, "at least 1"},
		{[]string{"--big-size=1.5MiB"}, "whole number of MiB"},
		{[]string{"--clients=0"}, "--clients must be"},
		{[]string{"--sites=0"}, "--sites must be"},
		{[]string{"--rtt=-1s"}, "negative"},
	} {
		var stderr strings.Builder
		if _, status := runTiny(t.Context(), t, &stderr, c.args...); status != 1 || !strings.Contains(stderr.String(), c.want) {
			t.Errorf("%q gives status %d and %q, want 1 and %q", c.args, status, stderr.String(), c.want)
		}
	}
}
