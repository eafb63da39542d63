package web

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"path"
	"time"
	"unicode/utf8"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	entriesPerPage  = 500
	maxPreviewBytes = 64 << 10
)

var typeNames = map[uint32]string{meta.TypeRegular: "file", meta.TypeDir: "directory", meta.TypeSymlink: "symlink"}

type entry struct {
	Name     control.Path `json:"name"`
	Path     control.Path `json:"path"`
	Type     string       `json:"type"`
	Size     int64        `json:"size"`
	Modified time.Time    `json:"modified"`
	Version  string       `json:"version"` // empty for all but a file
	Target   control.Path `json:"target,omitempty"`
	Pinned   bool         `json:"pinned"`
	// These are for a file whose content has been counted. Holes are not data.
	DataBytes  *int64 `json:"data_bytes,omitempty"`
	LocalBytes *int64 `json:"local_bytes,omitempty"`
}

// describe makes the entries of files that are at some paths.
func describe(ctx context.Context, n Node, paths []string, infos []bypath.Info) ([]entry, error) {
	presences, err := n.Presences(ctx, paths)
	entries := make([]entry, len(presences))
	for i, p := range presences {
		info := infos[i]
		entries[i] = entry{
			Name: control.Path(info.Name), Path: control.Path(paths[i]), Type: cmp.Or(typeNames[info.Mode&meta.TypeMask], "other"),
			Size: info.Size, Modified: spellable(info.Mtime), Version: info.Version, Target: control.Path(info.Target), Pinned: p.Pinned,
		}
		if p.Counted {
			entries[i].DataBytes, entries[i].LocalBytes = &p.Bytes, &p.LocalBytes
		}
	}
	return entries, err
}

// spellable returns the nearest time that JSON has a form for. A file can be given any.
func spellable(t time.Time) time.Time {
	first, last := time.Time{}.Unix(), time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC).Unix()
	return time.Unix(min(max(t.Unix(), first), last), int64(t.Nanosecond())).UTC()
}

// failedAt adds the path to an error of the tree, which names none.
func failedAt(path string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%q: %w", path, err)
}

type listing struct {
	Entries []entry `json:"entries"`
	Cursor  []byte  `json:"cursor"` // nil after the last page
}

func list(ctx context.Context, c call, r pageAt) (listing, error) {
	page, _, err := c.Tree.List(ctx, r.path(), r.cursor(), entriesPerPage, nil)
	if err != nil {
		return listing{}, failedAt(r.path(), err)
	}
	paths := make([]string, len(page.Entries))
	for i, info := range page.Entries {
		paths[i] = path.Join(r.path(), info.Name)
	}
	entries, err := describe(ctx, c.Node, paths, page.Entries)
	return listing{entries, page.Next}, err
}

type glimpse struct {
	Entry entry `json:"entry"`
	// Text is the start of a text file, and nil for anything else.
	Text      *string `json:"text"`
	Truncated bool    `json:"truncated"`
}

func preview(ctx context.Context, c call, r at) (g glimpse, err error) {
	info, _, err := c.Tree.Stat(ctx, r.path(), nil)
	if err == nil && info.Mode&meta.TypeMask == meta.TypeRegular {
		var start []byte
		info, start, err = readStart(ctx, c.Tree, r.path(), maxPreviewBytes)
		g.Truncated = int64(len(start)) < info.Size
		g.Text = asText(start, g.Truncated)
	}
	if err != nil {
		return g, failedAt(r.path(), err)
	}
	entries, err := describe(ctx, c.Node, []string{r.path()}, []bypath.Info{info})
	if err == nil {
		g.Entry = entries[0]
	}
	return g, err
}

func readStart(ctx context.Context, tree bypath.Tree, path string, maxBytes int64) (bypath.Info, []byte, error) {
	info, content, _, err := tree.Open(ctx, path, "", nil)
	if err != nil || info.Size == 0 {
		return info, nil, err
	}
	start := make([]byte, min(info.Size, maxBytes))
	return info, start, content.ReadAt(ctx, start, 0)
}

// asText returns nil for what is not text. Data that was cut may end within a character.
func asText(data []byte, cut bool) *string {
	for spare := utf8.UTFMax - 1; cut && spare > 0 && !utf8.Valid(data); spare-- {
		data = data[:len(data)-1]
	}
	if !utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
		return nil
	}
	return new(string(data))
}

func mkdir(ctx context.Context, c call, r child) error {
	_, err := c.Tree.Write(ctx, bypath.Write{Verb: bypath.Mkdir, Path: r.path()})
	return failedAt(r.path(), err)
}
