package hc

import (
	"slices"
	"testing"
	"time"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/fuzztest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func FuzzRecords(f *testing.F) {
	node := Node{ID: 1, Name: "a", Site: "s", Addr: "a:1"}
	epoch := Epoch{Number: 1, Nodes: []Node{node}, LastNode: 1, Containers: []Container{{ID: ident.Top}}}
	at := head{position: position{index: 9, term: 2}, conf: &raftpb.ConfState{Voters: []uint64{1, 2}}}
	fuzztest.Records(f,
		fuzztest.Of((*cluster).fields, cluster{epoch: epoch, invitations: make([]invitation, 1), history: make([]Change, 1)}),
		fuzztest.Of((*Epoch).fields, epoch),
		fuzztest.Of((*request).fields, request{verb: verbAdmit, node: node}),
		fuzztest.Of((*tokens).fields, tokens{last: 1, list: []Token{{Number: 1, Prefix: "/"}}}),
		fuzztest.Of((*head).fields, at),
		fuzztest.Of((*page).fields, page{head: at, pairs: kv.Page{{Key: []byte("k"), Value: []byte("v")}}}),
		fuzztest.Of((*bundle).fields), fuzztest.Of((*vote).fields), fuzztest.Of((*mandate).fields), fuzztest.Of((*tombstone).fields),
	)
}

func FuzzMessage(f *testing.F) {
	entries := []*raftpb.Entry{{Term: new(uint64(2)), Data: []byte("command")}}
	var seeds [][]byte
	for k := kindPropose; k <= kindReport; k++ {
		m := message{kind: k, to: 1, raftType: raftpb.MsgApp, term: 2, index: 1, logTerm: 1, entries: entries}
		seeds = append(seeds, m.encode())
	}
	fuzztest.RoundTrip(f, func(data []byte) (*message, error) {
		m := new(message)
		return m, codec.Decode(data, func(c *codec.Codec) { m.fields(c, false) })
	}, (*message).encode, seeds...)
}

// Whatever the root quorum commits, every node can read the state after it.
func FuzzRootCommands(f *testing.F) {
	later, only := time.Unix(9, 0), []ident.Node{1}
	var seed []request
	for i, name := range []string{"b", "c", "d"} {
		v := invitation{id: [32]byte{byte(i)}, expires: later}
		seed = append(seed, request{verb: verbInvite, invitation: v}, request{verb: verbAdmit, invitation: v, node: Node{Name: name, Site: name}})
	}
	c := Container{ID: 2, Key: [16]byte{1}, Genesis: []byte{1}}
	seed = append(seed, request{verb: verbCreate, container: c, node: Node{ID: 1}})
	all := func(list *[]request) func(*codec.Codec) {
		return func(c *codec.Codec) { codec.Slice(c, list, (*request).fields) }
	}
	for v := verbInvite; v <= verbRevokeToken; v++ {
		f.Add(codec.Encode(all(&[]request{{
			verb: v, node: Node{ID: 2}, container: c, plan: plan{container: 2, voters: only}, token: Token{Number: 1}, lost: only, revised: 5,
		}})))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var requests []request
		if codec.Decode(data, all(&requests)) != nil {
			return
		}
		state, s := kv.NewOverlay(nil), cluster{epoch: Epoch{
			Number: 1, Nodes: []Node{{ID: 1, Name: "a"}}, LastNode: 1, LastSubquorum: 1, LastContainer: ident.Top,
			Subquorums: []Subquorum{{ID: 1, Voters: only, Placement: Placement{Size: subquorumVoters}}},
			Containers: []Container{{ID: ident.Top, Subquorum: 1, Founders: only}},
		}}
		s.save(state)
		for _, r := range slices.Concat(seed, requests) {
			check(t, rootMachine{}.Apply(state, 0, codec.Encode(r.fields)))
		}
		check(t, s.load(state))
	})
}
