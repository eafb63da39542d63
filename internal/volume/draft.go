package volume

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
)

// draft is a file's unpublished content, with enough of how it came about to do
// the same again on a newer version.
type draft struct {
	*chunk.Draft
	base content
	// adrift says that the file has gone to another container with other content
	// than the base, so that nothing there is known to fit the edits.
	adrift bool
	// unfounded says that a failover has lost the base, which is as bad.
	unfounded bool

	replaces  bool   // it owes nothing to the base, so edits is not kept
	borrows   bool   // it has extents of other files, whose blobs may not be here
	truncates bool   // it cut off some of the file
	edits     []edit // in order

	lockedIn     uint64 // of a handle that changed it
	mode         uint32 // as this node last knew it
	mtime, ctime time.Time
	begun        time.Time // on the monotonic clock
	writtenBytes int64
	memoryBytes  int64 // as last counted in Volume.dirtyBytes

	// sent is the op that publishes the draft, which is frozen until the op's
	// outcome is known. sentOver is the version that the op builds on.
	sent     *ticket
	sentOver edition
	sentIn   *Container
}

// edit is a change to a draft. For one that brings content, the content is
// what the draft now holds in [from, to).
type edit struct {
	kind     editKind
	from, to int64
}

type editKind uint8

const (
	overwrite editKind = iota
	appendTo           // at the end, wherever that is
	resize             // to the length to
	extend             // to at least the length to
)

// record notes an edit that has been made to the content.
func (d *draft) record(e edit) {
	if e.kind == resize && e.to == 0 {
		d.replaces, d.edits = true, nil
	}
	if d.replaces {
		return
	}
	if n := len(d.edits); n > 0 {
		last := &d.edits[n-1]
		if e.kind == last.kind && e.kind <= appendTo && last.from <= e.from && e.from <= last.to {
			last.to = max(last.to, e.to)
			return
		}
	}
	d.edits = append(d.edits, e)
}

// appendsTo reports whether the edits leave a file of some size as it was, and
// at most add to its end.
func (d *draft) appendsTo(size int64) bool {
	return !d.replaces && !slices.ContainsFunc(d.edits, func(e edit) bool {
		return e.kind == overwrite && e.from < size || e.kind == resize && e.to < size
	})
}

// over returns the result of making the draft's edits to other content.
func (d *draft) over(ctx context.Context, blobs chunk.Blobs, other chunk.Recipe) (chunk.Recipe, error) {
	out := chunk.NewDraft(blobs, other)
	for _, e := range d.edits {
		var err error
		switch e.kind {
		case overwrite:
			err = d.copyTo(ctx, out, e, e.from)
		case appendTo:
			err = d.copyTo(ctx, out, e, out.Size())
		case resize:
			err = out.Truncate(ctx, e.to)
		case extend:
			err = out.Truncate(ctx, max(e.to, out.Size()))
		}
		if err != nil {
			return chunk.Recipe{}, err
		}
	}
	return out.Recipe(ctx)
}

// copyTo pastes an edit's content, none of which is in memory, at an offset.
func (d *draft) copyTo(ctx context.Context, out *chunk.Draft, e edit, at int64) error {
	var pasteErr error
	err := d.Walk(ctx, e.from, e.to, func(p chunk.Piece) bool {
		pasteErr = out.Paste(ctx, p.Extent, at+p.At-e.from)
		return pasteErr == nil
	})
	return errors.Join(err, pasteErr)
}
