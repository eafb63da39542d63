package volume

import (
	"context"
	"encoding/base64"
	"errors"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/meta"
)

// tokenFormat is the version of what clients keep and send back: versions and cursors.
const tokenFormat = 1

func codeTokenFormat(c *codec.Codec) {
	format := uint8(tokenFormat)
	codec.Uint(c, &format)
	c.Require(format == tokenFormat)
}

// label is a version as clients know it. Its time keeps them from guessing the labels
// of what a file held before they were allowed to read it.
type label struct {
	meta.Edition
	nanos int64
}

func labelOf(e meta.Edition, written time.Time) label {
	if e.Version == (meta.OpID{}) {
		return label{Edition: e}
	}
	return label{e, written.UnixNano()}
}

func (l *label) code(c *codec.Codec) {
	codeTokenFormat(c)
	l.Code(c)
	c.Int(&l.nanos)
}

func (l label) String() string { return base64.RawURLEncoding.EncodeToString(codec.Encode(l.code)) }

// parseLabel returns one that no file has, for text that is none.
func parseLabel(text string) (l label) {
	data, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || codec.Decode(data, l.code) != nil || l.Ino == 0 {
		return label{Edition: meta.Edition{Ino: meta.Root}}
	}
	return l
}

// inform describes an inode, and returns the content of a regular file.
func inform(tree meta.Tree, name string, n meta.Inode) (bypath.Info, chunk.Recipe, error) {
	info := bypath.Info{Name: name, Mode: n.Mode, Size: n.Size, Mtime: n.Mtime, Target: n.Target}
	if !n.IsRegular() {
		return info, chunk.Recipe{}, nil
	}
	version, err := tree.Version(n.Ino, n.Version)
	info.Version = labelOf(n.Edition(), version.Time).String()
	return info, version.Recipe, err
}

// inode returns what the path names.
func (s stop) inode(tree meta.Tree) (meta.Inode, error) {
	if err := s.Err(); err != nil {
		return meta.Inode{}, err
	}
	return tree.Inode(s.Entry.Ino)
}

func baseName(path string) string { return path[strings.LastIndexByte(path, '/')+1:] }

// Stat implements bypath.Tree.
func (p *paths) Stat(ctx context.Context, path string, demands []bypath.Demand) (info bypath.Info, _ bypath.Served, _ error) {
	served, err := p.read(ctx, path, demands, func(tree meta.Tree, at stop) error {
		n, err := at.inode(tree)
		if err == nil {
			info, _, err = inform(tree, baseName(path), n)
		}
		return err
	})
	return info, served, err
}

// Open implements bypath.Tree. It reads any version that the file now at the path has had.
func (p *paths) Open(ctx context.Context, path, version string, demands []bypath.Demand) (info bypath.Info, _ bypath.Content, _ bypath.Served, _ error) {
	if version == "" {
		p.v.expectAt(path)
	}
	var opened stored
	var in *Container
	var kept meta.Kept
	served, err := p.read(ctx, path, demands, func(tree meta.Tree, at stop) error {
		n, err := at.inode(tree)
		if err != nil {
			return err
		} else if !n.IsRegular() {
			return meta.ErrIsDir
		}
		opened.blobs, in, kept = at.c.blobs, at.c, meta.Kept{Ino: n.Ino, Version: n.Version}
		if info, opened.recipe, err = inform(tree, baseName(path), n); err != nil || version == "" || version == info.Version {
			return err
		}
		wanted := parseLabel(version)
		kept.Version = wanted.Version
		old, err := tree.Version(n.Ino, wanted.Version)
		if n.Version = wanted.Version; errors.Is(err, meta.ErrNotFound) || err == nil && labelOf(n.Edition(), old.Time) != wanted {
			return meta.ErrMovedOn
		}
		info.Version, info.Size, info.Mtime, opened.recipe = version, old.Recipe.Size(), old.Time, old.Recipe
		return err
	})
	if err != nil {
		return bypath.Info{}, nil, served, err
	}
	if ctx.Done() != nil { // or it would be kept for ever
		in.retain(ctx, kept.Ino, kept.Version)
	}
	return info, &opened, served, nil
}

// stored is the content of one version.
type stored struct {
	blobs  Blobs
	recipe chunk.Recipe
	stream stream
}

// ReadAt implements bypath.Content.
func (s *stored) ReadAt(ctx context.Context, p []byte, at int64) error {
	end := at + int64(len(p))
	if from, to := s.stream.advance(at, end, s.blobs.AheadBytes()); from < to && from < s.recipe.Size() {
		var ahead []chunk.Piece
		_ = s.recipe.Walk(ctx, s.blobs, from, to, func(piece chunk.Piece) bool { // the read itself will meet any error
			if !piece.Extent.IsHole() {
				ahead = append(ahead, piece)
			}
			return len(ahead) < maxReadAheadPieces
		})
		prefetch(s.blobs, ahead)
	}
	f := filling{p: p, at: at}
	if err := s.recipe.Walk(ctx, s.blobs, at, end, f.visit); err != nil {
		return err
	}
	return f.fetch(ctx, s.blobs)
}

// pageCursor is a place in a listing. Another directory at the same path has other offsets.
type pageCursor struct {
	dir    meta.Ino
	offset uint64
}

func (k *pageCursor) code(c *codec.Codec) {
	codeTokenFormat(c)
	codec.Uint(c, &k.dir)
	codec.Uint(c, &k.offset)
	c.Require(k.offset < 1<<63)
}

// List implements bypath.Tree.
func (p *paths) List(ctx context.Context, path string, cursor []byte, limit int, demands []bypath.Demand) (page bypath.Page, _ bypath.Served, _ error) {
	var after pageCursor
	if cursor != nil && codec.Decode(cursor, after.code) != nil {
		return page, bypath.Served{}, bypath.ErrBadCursor
	}
	var entries []meta.Entry
	served, err := p.read(ctx, path, demands, func(tree meta.Tree, at stop) error {
		dir, err := at.inode(tree)
		switch {
		case err != nil:
			return err
		case !dir.IsDir():
			return meta.ErrNotDir
		case cursor != nil && after.dir != dir.Ino:
			return bypath.ErrBadCursor
		}
		if entries, err = tree.List(dir.Ino, after.offset, limit+1); len(entries) > limit {
			entries = entries[:limit]
			page.Next = codec.Encode((&pageCursor{dir.Ino, entries[limit-1].Offset}).code)
		}
		page.Entries = make([]bypath.Info, len(entries))
		for i := 0; i < len(entries) && err == nil; i++ {
			if e := entries[i]; !e.IsGraft() {
				var n meta.Inode
				if n, err = tree.Inode(e.Ino); err == nil {
					page.Entries[i], _, err = inform(tree, e.Name, n)
				}
			}
		}
		return err
	})
	if err != nil {
		return bypath.Page{}, served, err
	}
	for i, e := range entries {
		if e.IsGraft() {
			page.Entries[i] = p.informOfTop(e)
		}
	}
	return page, served, nil
}

// informOfTop waits for no container.
func (p *paths) informOfTop(graft meta.Entry) bypath.Info {
	info := bypath.Info{Name: graft.Name, Mode: meta.TypeDir | 0o555, Mtime: time.Unix(0, 0)}
	if c := p.v.find(graft.Ino.Container()); c != nil {
		if n, err := c.inode(graft.Ino); err == nil {
			info.Mode, info.Mtime = n.Mode, n.Mtime
		}
	}
	return info
}
