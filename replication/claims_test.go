package replication

import (
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/meta"
)

func TestADraftKeepsABlobThatItSharesWithACommittedOp(t *testing.T) {
	withEdge(t, func(_ *testing.T, c *cluster, _, edge *node) {
		p := noise("a", 2, kib)
		closed, early := edge.put(p...), edge.put(p[0])
		op := edge.issue(1, Need{Recipe: closed})
		late := edge.put(p[1])
		c.top.pass(op)
		settle()
		edge.want(blobstore.Unsent, p...)

		c.top.pass(edge.issue(2, Need{Recipe: early}))
		c.top.pass(edge.issue(3, Need{Recipe: late}))
		settle()
		edge.want(0, p...)
	})
}

func TestAnOpThatTheLogSkippedKeepsItsBlobs(t *testing.T) {
	withEdges(t, func(_ *testing.T, c *cluster, _, a, b *node) {
		p := noise("a", 2, kib)
		ops := []meta.OpID{a.issueNew(1, p[0]), a.issueNew(2, p[1])}
		b.wantCarried(a, ops, nil, noBudget, 2, nil)
		c.top.failOver(c.top.mark(), 1)
		commit := func(seq uint64) {
			op := meta.Op{Seq: seq, Time: time.Now(), Change: &meta.Abandon{}, Ahead: true, Eventual: true}
			c.top.apply(meta.Command{Origin: a.id, Ops: []meta.Op{op}, Skips: true})
			settle()
		}
		commit(2)
		b.want(blobstore.Claimed, p[0])
		b.want(0, p[1])
		commit(1)
		b.want(0, p[0])
	})
}
