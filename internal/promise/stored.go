package promise

import (
	"archive/zip"
	"bytes"
	"compress/flate"
	"compress/gzip"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"
)

// Secret opens every fixture that is encrypted.
const Secret = "the passphrase of the fixtures"

// The archive is compressed as a whole, since it has many small files with names alike.
const packedSuffix = ".zip.gz"

// Fixture is what a release has stored: a directory for each node, and for each bucket.
type Fixture struct {
	Release string
	Stored  fs.FS
	Contents
}

// Contents is what was put into a fixture, as noted by the test that put it there.
// It is never read back from a node. Paths are keys as Key spells them.
type Contents struct {
	Written time.Time `json:"written"`
	// Tree has all that there is, once the work that was left waiting has committed.
	Tree map[string]File `json:"tree"`
	// Snapshots has files that are reached only by name.
	Snapshots map[string]File `json:"snapshots"`
	// History has the digests of some files' versions, the oldest first.
	History map[string][]string `json:"history"`
	// Conflicts has the copy of each original.
	Conflicts map[string]string `json:"conflicts,omitempty"`
	// Containers has the erasure code, if any, of each that was created.
	Containers map[string]string `json:"containers,omitempty"`
	// Pins are by node.
	Pins map[string][]string `json:"pins,omitempty"`
	API  *Client             `json:"api,omitempty"`
}

// File is a file of any type.
type File struct {
	Mode   string            `json:"mode"` // in octal, with the type
	Digest string            `json:"digest,omitempty"`
	Links  uint32            `json:"links,omitempty"` // of a regular file
	Target string            `json:"target,omitempty"`
	Xattrs map[string]string `json:"xattrs,omitempty"`

	// These are noted for a few files only.
	Owner    string `json:"owner,omitempty"`
	Modified int64  `json:"modified_unix_nanos,omitempty"`
	HoleAt   int64  `json:"hole_at,omitempty"`
}

// Client is what a program that used the API has kept.
type Client struct {
	Token string `json:"token"`
	// Cursor is from a watch of Path, just before that was given Version.
	Cursor  string `json:"cursor"`
	Path    string `json:"path"`
	Version string `json:"version"`
}

// Key spells a path, which is bytes, as text.
func Key(path string) string {
	quoted := strconv.Quote(path)
	return quoted[1 : len(quoted)-1]
}

// Digest stands for some content.
func Digest(content string) string {
	return fmt.Sprintf("%d bytes, SHA-256 %x", len(content), sha256.Sum256([]byte(content)))
}

// Fixtures returns the fixture of some name from every release that has one.
func Fixtures(t testing.TB, name string) (all []Fixture) {
	t.Helper()
	archives, err := filepath.Glob(filepath.Join(dir(t), "stored", "*", name+packedSuffix))
	if len(archives) == 0 {
		t.Fatalf("no release has the fixture %q (%v)", name, err)
	}
	for _, archive := range archives {
		f := Fixture{Release: filepath.Base(filepath.Dir(archive))}
		packed, err := os.ReadFile(archive)
		must(t, err)
		inflater, err := gzip.NewReader(bytes.NewReader(packed))
		must(t, err)
		plain, err := io.ReadAll(inflater)
		must(t, err)
		f.Stored, err = zip.NewReader(bytes.NewReader(plain), int64(len(plain)))
		must(t, err)
		noted, err := os.ReadFile(place(t, f.Release, name) + ".json")
		must(t, err)
		must(t, json.Unmarshal(noted, &f.Contents))
		all = append(all, f)
	}
	return all
}

// Has reports whether a release has a fixture.
func Has(t testing.TB, release, name string) bool {
	_, err := os.Stat(place(t, release, name) + packedSuffix)
	return !errors.Is(err, fs.ErrNotExist)
}

// Save adds a fixture to the repository.
func (f Fixture) Save(t testing.TB, name string) {
	t.Helper()
	var packed bytes.Buffer
	deflater := gzip.NewWriter(&packed)
	archive := zip.NewWriter(deflater)
	archive.RegisterCompressor(zip.Deflate, func(to io.Writer) (io.WriteCloser, error) { return flate.NewWriter(to, flate.NoCompression) })
	must(t, errors.Join(archive.AddFS(f.Stored), archive.Close(), deflater.Close()))
	noted, err := json.MarshalIndent(f.Contents, "", "\t")
	must(t, err)
	at := place(t, f.Release, name)
	must(t, os.MkdirAll(filepath.Dir(at), 0o755))
	must(t, errors.Join(os.WriteFile(at+packedSuffix, packed.Bytes(), 0o644), os.WriteFile(at+".json", append(noted, '\n'), 0o644)))
}

func place(t testing.TB, release, name string) string {
	return filepath.Join(dir(t), "stored", release, name)
}
