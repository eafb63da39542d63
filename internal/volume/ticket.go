package volume

import (
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// ticket is an op in the outbox.
type ticket struct {
	op  meta.Op
	old chunk.Recipe // content whose blobs are safe once earlier ops commit

	// blobsSynced spares the op the check of its blobs after a crash, which takes
	// any that is not here for one that was lost.
	blobsSynced  bool
	writtenBytes int64
	recordBytes  int
	at           place
	addedAt      time.Time
	recovered    bool // from the journal, so its caller is gone

	// Where it is expected to make changes.
	dirs     []meta.Ino
	anywhere bool

	carryClaims int // made before it could be issued
	// makes is what a held file has once the op is accepted, but for its version.
	makes *content

	done chan struct{} // closed when it has been applied
	err  error         // its meta.Refusal; read it after done
	copy meta.Ino      // where its work went, if it forked; likewise
}

func (t *ticket) code(c *codec.Codec) {
	t.op.Code(c)
	t.old.Code(c)
	c.Bool(&t.blobsSynced)
	c.Int(&t.writtenBytes)
}

// need returns the content that must be durable before the op may commit.
func (t *ticket) need() (need replication.Need, ok bool) { return needOf(t.op.Change, t.old) }

func needOf(change meta.Change, old chunk.Recipe) (need replication.Need, ok bool) {
	switch change := change.(type) {
	case *meta.Write:
		return replication.Need{Recipe: change.Recipe, Old: old}, true
	case *meta.Fork:
		return replication.Need{Recipe: change.Recipe, Old: old}, true
	case *meta.Recut:
		return replication.Need{Recipe: change.Recipe, Old: old}, true
	case *meta.Request:
		return replication.Need{Recipe: change.Recipe, Old: old}, change.NeedsBlobs()
	case *meta.Prepare:
		return replication.Need{Recipe: change.Image.Recipe}, change.Image.Inode.IsRegular()
	}
	return need, false
}

func (t *ticket) mayTouch(dirs []meta.Ino) bool {
	return t.anywhere || slices.ContainsFunc(dirs, func(dir meta.Ino) bool { return slices.Contains(t.dirs, dir) })
}

// record is an entry of the outbox's journal: a ticket, or else a mark which says
// that the blobs of the ops up to a sequence number were on disk before it was.
type record struct {
	mark    uint64
	lastIno meta.Ino // with a mark: a failover can make the log forget which numbers are used
	ticket  *ticket
	drained bool // with a mark: the ops so far had all been applied
}

func (r *record) code(c *codec.Codec) {
	if codec.Uint(c, &r.mark); r.mark != 0 {
		codec.Uint(c, &r.lastIno)
		c.Bool(&r.drained)
		return
	}
	if c.Decoding() {
		r.ticket = &ticket{done: make(chan struct{}), anywhere: true, recovered: true, addedAt: time.Now()}
	}
	r.ticket.code(c)
}

func (r record) encode(buf []byte) []byte { return codec.Append(buf, r.code) }
