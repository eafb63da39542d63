package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestBadKeyFlagsMakeNothing(t *testing.T) {
	dir := t.TempDir()
	file := func(name string, size int) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, []byte(strings.Repeat("k", size)), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	good, data := file("good", 20), filepath.Join(dir, "data")
	for want, args := range map[string][]string{
		"--key-file is empty":    {"serve", "--key-file", ""},
		"no such file":           {"serve", "--key-file", filepath.Join(dir, "absent")},
		"is a directory":         {"recover", "--key-file", dir},
		"has 0 characters":       {"serve", "--key-file", file("empty", 0)},
		"more than 64 KiB":       {"serve", "--key-file", file("long", maxKeyFileBytes+1)},
		"exclude each other":     {"serve", "--key-file", good, "--ask-passphrase"},
		"give --key-file or":     {"encrypt"},
		"give --new-key-file or": {"rekey", "--key-file", good},
	} {
		root := newRoot()
		root.SilenceErrors, root.SilenceUsage = true, true
		root.SetArgs(append(args, "--data", data))
		if err := root.ExecuteContext(t.Context()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", args, err, want)
		}
		if _, err := os.Stat(data); err == nil {
			t.Fatalf("%q made the data directory", args)
		}
	}
}
