package hc

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func TestMessagesThatAreRefused(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(2, 1)
		n := w.nodes[0]
		n.provoked = true
		core, edge := Sender{ID: 2}, Sender{ID: 4, Edge: true}
		ask := func(r request) []byte {
			return (&message{kind: kindPropose, to: 1, data: codec.Encode(r.fields)}).encode()
		}
		raft := func(to ident.Node, t raftpb.MessageType, term uint64) []byte {
			return (&message{kind: kindRaft, to: to, raftType: t, term: term}).encode()
		}
		valid := raft(1, raftpb.MsgHeartbeat, 99)
		epoch, term := n.host.epoch.Number, n.host.root.vote.term

		for _, c := range []struct {
			name string
			from Sender
			data []byte
		}{
			{"raft from an edge", edge, valid},
			{"a feed from an edge", edge, (&message{kind: kindFeed, to: 1}).encode()},
			{"a read index from an edge", edge, (&message{kind: kindReadIndex, to: 1}).encode()},
			{"an invitation from an edge", edge, ask(request{verb: verbInvite, node: Node{ID: 4}, invitation: invitation{expires: time.Unix(9, 0)}})},
			{"an admission from an edge", edge, ask(request{verb: verbAdmit, node: Node{ID: 4, Name: "x"}})},
			{"another's address from an edge", edge, ask(request{verb: verbSetAddr, node: Node{ID: 2, Addr: "x"}})},
			{"another's message", core, raft(3, raftpb.MsgHeartbeat, 99)},
			{"its own id", Sender{ID: 1}, valid},
			{"an id past the last", Sender{ID: standIn}, valid},
			{"a local message", core, raft(1, raftpb.MsgStorageAppendResp, 99)},
			{"no term", core, raft(1, raftpb.MsgHeartbeat, 0)},
			{"entries that it lacks", core, (&message{kind: kindRaft, to: 1, raftType: raftpb.MsgHeartbeat, term: 99, commit: 999}).encode()},
			{"a newer format", core, append([]byte{formatVersion + 1}, valid[1:]...)},
			{"half a message", core, valid[:len(valid)/2]},
			{"too large a command", core, (&message{kind: kindPropose, to: 1, data: make([]byte, MaxCommandBytes+1)}).encode()},
			{"nothing", core, nil},
		} {
			before := n.complaints
			endpoint{n.host}.Deliver(c.from, c.data)
			if n.complaints != before+1 {
				t.Errorf("%s was let in", c.name)
			}
		}
		w.checkConverged()
		if n.host.epoch.Number != epoch || n.host.root.vote.term != term {
			t.Error("a refused message had an effect")
		}

		endpoint{n.host}.Deliver(edge, ask(request{verb: verbSetAddr, node: Node{ID: 4, Addr: "x"}}))
		w.until("the edge has changed its own address", func() bool { return n.host.epoch.Nodes[3].Addr == "x" })
	})
}

func TestGroupOutlivesAMessageThatRaftPanicsAt(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		w.grow(2, 0)
		n := w.leader()
		n.provoked = true
		n.commit(3)
		for _, from := range w.nodes {
			// It confirms reads that were never asked for.
			m := message{
				kind: kindRaft, to: n.ID, group: ident.Top, raftType: raftpb.MsgHeartbeatResp,
				term: n.group().vote.term, data: bytes.Repeat([]byte{1}, heartbeatContextBytes),
			}
			endpoint{n.host}.Deliver(Sender{ID: from.ID}, m.encode())
		}
		if n.group().node != nil {
			t.Fatal("raft took the message calmly")
		}
		n.commit(3)
		w.checkConverged()
	})
}

func TestImpossibleChangesOfVotersArePassedOver(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		n := w.nodes[0]
		n.provoked = true
		n.commit(1)
		removal, err := proto.Marshal(&raftpb.ConfChangeV2{Changes: []*raftpb.ConfChangeSingle{change(raftpb.ConfChangeRemoveNode, 1)}})
		check(t, err)
		g := n.group()
		m := message{
			kind: kindRaft, to: 1, group: g.id, raftType: raftpb.MsgApp,
			term: g.vote.term + 1, index: g.last, logTerm: g.vote.term, commit: g.last + 3,
		}
		for _, data := range [][]byte{removal, nil, {0xff}} {
			m.entries = append(m.entries, &raftpb.Entry{Term: &m.term, Type: raftpb.EntryConfChangeV2.Enum(), Data: data})
		}
		endpoint{n.host}.Deliver(Sender{ID: 2}, m.encode())
		n.commit(1)
		if n.complaints != 3 {
			t.Errorf("%d changes were passed over, want 3", n.complaints)
		}
		w.checkConverged()
	})
}

// Real traffic with a byte changed gets further in than random bytes would. It
// may mislead the cluster, whose core nodes trust each other, but no host stops.
func TestDamagedMessagesStopNoHost(t *testing.T) {
	simulate(t, 1, func(_ *testing.T, w *world) {
		w.grow(3, 1)
		w.misled = true
		for _, n := range w.nodes {
			n.provoked = true
		}
		for range 20 * stepsPerSecond {
			n := w.nodes[w.rng.IntN(len(w.nodes))]
			n.group().Propose([]byte("command"))
			n.group().startBarrier()
			for _, p := range w.packets {
				if w.chance(0.1) {
					data := bytes.Clone(p.data)
					data[w.rng.IntN(len(data))] ^= 1 << w.rng.IntN(8)
					endpoint{p.to.host}.Deliver(Sender{ID: p.from.ID, Edge: p.from.Edge}, data)
				}
			}
			w.step()
		}
	})
}

func TestBadSnapshotsAreNotInstalled(t *testing.T) {
	at := head{position: position{index: 99, term: 9}, conf: &raftpb.ConfState{Voters: []uint64{2}}}
	encode := func(p page) []byte { return codec.Encode(p.fields) }
	first := encode(page{group: ident.Top, head: at, pairs: kv.Page{{Key: []byte("k"), Value: []byte("v")}}})
	voterless := head{position: at.position, conf: &raftpb.ConfState{}}

	simulate(t, 1, func(t *testing.T, w *world) {
		n := w.nodes[0]
		n.provoked = true
		for _, c := range []struct {
			name  string
			group GroupID
			pages [][]byte
		}{
			{"no end", ident.Top, [][]byte{first}},
			{"a gap", ident.Top, [][]byte{first, encode(page{group: ident.Top, head: at, number: 2, last: true})}},
			{"a torn page", ident.Top, [][]byte{first[:len(first)-1]}},
			{"no voters", ident.Top, [][]byte{encode(page{group: ident.Top, head: voterless, last: true})}},
			{"another group", ident.Top, [][]byte{encode(page{head: at, last: true})}},
			{"a root with no epoch", rootQuorum, [][]byte{encode(page{head: at, last: true})}},
		} {
			n.host.Group(c.group).needSnapshot(2)
			d, before := n.host.nextDownload(), n.complaints
			var err error
			for _, p := range c.pages {
				err = errors.Join(err, d.stage(p))
			}
			check(t, d.finish(err))
			if n.complaints != before+1 || d.group.transfer.staged != nil {
				t.Errorf("a snapshot with %s was taken", c.name)
			}
			w.run(stepsPerSecond)
		}
		w.checkConverged()
	})
}
