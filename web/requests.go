package web

import (
	"os"
	"path"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/meta"
)

// Requests are checked here for their form alone. What they mean is the node's to judge.

// maxPathBytes is the most that Linux takes.
const maxPathBytes = 4095

func checkPath(p control.Path) error {
	switch name := string(p); {
	case len(name) > maxPathBytes:
		return invalid("a path may have %d bytes at most", maxPathBytes)
	case !path.IsAbs(name) || path.Clean(name) != name || strings.Contains(name, "\x00"):
		return invalid(`%q is not a path from the top of the tree: write it like /photos/2026, with no "." or ".."`, name)
	}
	return nil
}

// self is the user for whom the console acts: the one who could print its link.
func self() control.Owner { return control.Owner{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())} }

// at is a request about a path.
type at struct {
	Path control.Path `json:"path"`
}

func (r at) check() error { return checkPath(r.Path) }
func (r at) path() string { return string(r.Path) }

// child is one about a name that a user has chosen, in a directory whose path need not be text.
type child struct {
	Dir  control.Path `json:"dir"`
	Name control.Path `json:"name"`
}

func (r child) check() error {
	if name := string(r.Name); name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00") || len(name) > meta.MaxNameBytes {
		return invalid(`%.300q cannot be a name: give 1 to %d bytes with no "/", other than "." and ".."`, name, meta.MaxNameBytes)
	}
	if err := checkPath(r.Dir); err != nil {
		return err
	}
	return checkPath(control.Path(r.path()))
}

func (r child) path() string { return path.Join(string(r.Dir), string(r.Name)) }

type pageAt struct {
	at
	Cursor []byte `json:"cursor"`
}

// cursor is nil for the first page, however that was spelt.
func (r pageAt) cursor() []byte { return append([]byte(nil), r.Cursor...) }

type restoration struct{ control.Restoration }

func (r restoration) check() error {
	if err := checkPath(r.Path); err != nil || r.To == "" {
		return err
	}
	return checkPath(r.To)
}

type creation struct {
	at
	Policy control.Policy `json:"policy"`
}

type move struct {
	at
	Destination control.Destination `json:"destination"`
}

type amendment struct {
	at
	Amendment control.Amendment `json:"amendment"`
}

type lifetime struct {
	none
	TTLSeconds uint32 `json:"ttl_seconds"`
}

func (r lifetime) ttl() time.Duration { return time.Duration(r.TTLSeconds) * time.Second }

type invitation struct {
	lifetime
	Edge bool `json:"edge"`
}

type tokenRequest struct {
	lifetime
	Name   string       `json:"name"`
	Prefix control.Path `json:"prefix"`
	Rights []string     `json:"rights"`
}

type revocation struct {
	none
	ID uint64 `json:"id"`
}
