package hc

import (
	"testing"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestAnEntryIsAnsweredOnceUnlessThatIsLost(t *testing.T) {
	inhabit(t, 1, tiered(1, 3), func(t *testing.T, p *planet) {
		leader, g := p.leaderOf(ident.Top)
		follower := p.node(leader.ID%3 + 1)
		answersTo := func(lost bool) (answers int) {
			p.lose = func(from, _ *station) bool { return lost && from == follower }
			g.Propose([]byte("command"))
			for range 3 * tickInterval / instant {
				p.step()
				lost = lost && follower.host.Group(ident.Top).answered.index < g.last
				for _, f := range p.flights[p.now+instant] {
					var m message
					if f.from == follower && codec.Decode(f.data, func(c *codec.Codec) { m.fields(c, false) }) == nil && m.group == ident.Top {
						answers += one(m.raftType == raftpb.MsgAppResp)
					}
				}
			}
			if match := g.node.Status().Progress[uint64(follower.ID)].Match; match != g.last {
				t.Errorf("the leader knows that the follower has %d of %d entries", match, g.last)
			}
			return answers
		}
		for _, lost := range []bool{true, false} {
			if answers := answersTo(lost); answers != 1 {
				t.Errorf("%d answers arrived; lost at first: %v", answers, lost)
			}
		}
	})
}
