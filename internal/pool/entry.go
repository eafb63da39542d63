package pool

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

const (
	// maxEntryBytes leaves room for the largest xattr, and for every node in After.
	maxEntryBytes = 384 << 10
	// These keep sums from overflowing.
	maxCounter      = 1 << 62
	maxContentBytes = 1 << 44
)

// ErrMalformed reports an op that no node can have issued.
var ErrMalformed = errors.New("a peer sent a malformed op: check that all nodes run the same release")

// Content is what an op's origin knew of its blobs.
type Content struct {
	Old   chunk.Recipe // content whose blobs are safe once earlier ops commit
	Bytes int64        // about how much is new
	// BlobsSynced spares the op the check of its blobs after a crash, which takes
	// any that is not here for one that was lost.
	BlobsSynced bool
}

// Entry is an op as pools keep and exchange it.
type Entry struct {
	Origin ident.Node
	Op     meta.Op
	Content

	hidden bool // its caller waits for the log, so no view shows it
	size   int  // of its record, once it has one
}

// Code lists the entry's fields.
func (e *Entry) Code(c *codec.Codec) {
	codec.Uint(c, &e.Origin)
	e.Op.Code(c)
	e.Old.Code(c)
	c.Int(&e.Bytes)
	c.Bool(&e.BlobsSynced)
	c.Bool(&e.hidden)
}

// ID names the op.
func (e Entry) ID() meta.OpID { return meta.OpID{Origin: e.Origin, Seq: e.Op.Seq} }

// Need returns the content that must be durable before the op may commit.
func (e Entry) Need() (need replication.Need, ok bool) {
	switch change := e.Op.Change.(type) {
	case *meta.Write:
		return replication.Need{Recipe: change.Recipe, Old: e.Old}, true
	case *meta.Fork:
		return replication.Need{Recipe: change.Recipe, Old: e.Old}, true
	case *meta.Request:
		return replication.Need{Recipe: change.Recipe, Old: e.Old}, change.NeedsBlobs()
	case *meta.Prepare:
		return replication.Need{Recipe: change.Image.Recipe}, change.Image.Inode.IsRegular()
	}
	return need, false
}

// check is for an entry from another node. It learns the entry's size.
func (e *Entry) check() error {
	op := e.Op
	sound := validNode(e.Origin) && op.Change != nil && op.Eventual && op.Ahead && len(op.Name) <= meta.MaxNameBytes &&
		validSeq(op.Seq) && op.Stamp.Epoch < maxCounter && op.Stamp.Count < maxCounter && 0 <= e.Bytes && e.Bytes <= maxContentBytes
	for _, id := range op.After {
		sound = sound && validNode(id.Origin) && id.Origin != e.Origin && validSeq(id.Seq)
	}
	if sound {
		e.size = len(codec.Encode(e.Code))
	}
	if !sound || e.size > maxEntryBytes {
		return malformed(*e)
	}
	return nil
}

func malformed(e Entry) error { return fmt.Errorf("op %v: %w", e.ID(), ErrMalformed) }

func validNode(node ident.Node) bool { return ident.First <= node && node <= ident.Last }
func validSeq(seq uint64) bool       { return 0 < seq && seq < maxCounter }

// rank is an op's place among the uncommitted ones. Each origin's ops ascend, and
// an op ranks above all that it builds on.
type rank struct {
	forte  meta.Forte
	scalar meta.Stamp
	origin ident.Node
}

func (e *Entry) rank() rank { return rank{e.Op.Forte, e.Op.Stamp, e.Origin} }

func (r rank) compare(o rank) int {
	return cmp.Or(r.forte.Compare(o.forte), r.scalar.Compare(o.scalar), cmp.Compare(r.origin, o.origin))
}

func (r rank) before(o rank) bool { return r.compare(o) < 0 }

func (r *rank) code(c *codec.Codec) {
	codeForte(c, &r.forte)
	codec.Uint(c, &r.scalar.Epoch)
	codec.Uint(c, &r.scalar.Count)
	codec.Uint(c, &r.origin)
}

func codeForte(c *codec.Codec, f *meta.Forte) {
	codec.Uint(c, &f.Generation)
	codec.Uint(c, &f.Index)
}

// Vector has, for some origins, the last of their ops in a gapless set.
type Vector map[ident.Node]uint64

// Include adds some ops to the set. The vector must not be nil.
func (v Vector) Include(entries []Entry) {
	for i := range entries {
		v[entries[i].Origin] = max(v[entries[i].Origin], entries[i].Op.Seq)
	}
}

func (v Vector) origins() []ident.Node { return slices.Sorted(maps.Keys(v)) }

func (v *Vector) code(c *codec.Codec) {
	var ids []meta.OpID
	for _, origin := range v.origins() {
		ids = append(ids, meta.OpID{Origin: origin, Seq: (*v)[origin]})
	}
	codec.Slice(c, &ids, func(id *meta.OpID, c *codec.Codec) {
		codec.Uint(c, &id.Origin)
		codec.Uint(c, &id.Seq)
		c.Require(validNode(id.Origin) && id.Seq < maxCounter)
	})
	if c.Decoding() {
		*v = Vector{}
		for _, id := range ids {
			(*v)[id.Origin] = id.Seq
		}
	}
}
