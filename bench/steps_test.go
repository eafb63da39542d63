package main

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestWrongResultsAreCaught(t *testing.T) {
	needTools(t, "tar")
	flipLastByte := func(path string) error {
		content, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		content[len(content)-1] ^= 1
		return os.WriteFile(path, content, 0o644)
	}
	empty := func(path string) error { return os.WriteFile(path, nil, 0o644) }
	packed, err := packTree(t.Context(), smallTree(t))
	must(t, err)
	defer packed.archive.Close()
	in := inputs{tree: packed, noise: newNoise(), bigBytes: 2 * blockBytes, commits: 1, files: 3, fileBytes: smallFileBytes}

	for name, c := range map[string]struct {
		write, read work
		damage      func(path string) error
		path        string
	}{
		"a missing entry":   {untar, walkTree, os.Remove, "tree/a/empty"},
		"an extra entry":    {untar, walkTree, empty, "tree/extra"},
		"a wrong size":      {untar, walkTree, empty, "tree/a/short"},
		"a byte of a tree":  {untar, readTree, flipLastByte, "tree/a/long"},
		"a byte of a block": {writeBig, readBig, flipLastByte, bigName},
		"an unlisted file":  {createFiles, listFiles, os.Remove, "1"},
	} {
		dir := t.TempDir()
		must(t, c.write(t.Context(), in, dir))
		must(t, c.read(t.Context(), in, dir))
		must(t, c.damage(filepath.Join(dir, c.path)))
		if err := c.read(t.Context(), in, dir); !errors.Is(err, errWrongResult) {
			t.Errorf("%s gives %v", name, err)
		}
	}

	dir := t.TempDir()
	must(t, writeBig(t.Context(), in, dir))
	if err := checkEdits(t.Context(), in, dir); !errors.Is(err, errWrongResult) {
		t.Errorf("a lost edit gives %v", err)
	}
}

func TestRoundsShareNoContent(t *testing.T) {
	source, seen := smallTree(t), map[string]bool{}
	var long []entry
	for range 2 {
		n, block := newNoise(), make([]byte, blockBytes)
		for offset := int64(0); offset < 3*blockBytes; offset += blockBytes {
			n.fill(block, offset)
			for page := 0; page < blockBytes; page += pageBytes {
				seen[string(block[page:page+16])] = true
			}
		}
		packed, err := packTree(t.Context(), source)
		must(t, err)
		must(t, packed.archive.Close())
		long = append(long, packed.entries["a/long"])
	}
	if want := 2 * 3 * blockBytes / pageBytes; len(seen) != want {
		t.Errorf("%d of %d pages are distinct", len(seen), want)
	}
	if long[0] == long[1] {
		t.Error("a file of the tree is the same in both rounds")
	}
}

func TestTheTableGivesMediansAndRatios(t *testing.T) {
	var r report
	table := r.addTable("Work", "a", "b")
	for _, seconds := range []time.Duration{9, 1, 2} {
		table.Columns[0].step("read").add(seconds * time.Second)
	}
	for _, seconds := range []time.Duration{4, 6} {
		table.Columns[1].step("read").add(seconds * time.Second)
	}
	table.Columns[0].PeakBytes["core1"] = 5 << 20
	want := strings.Join([]string{
		"| Work | a | b |",
		"| --- | ---: | ---: |",
		"| read | 2.000 | 5.000 (2.50x) |",
		"| peak memory, core1 | 5 MiB | - |",
	}, "\n")
	if got := table.markdown(); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}
