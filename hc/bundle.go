package hc

import (
	"bytes"
	"slices"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// kindBundle stands where a message has its kind, and is no message's.
	kindBundle kind = 0x7f

	maxParcels       = 64
	maxParcelMembers = 256
	maxBundleBytes   = maxMessageBytes + maxParcels*(3*maxParcelMembers+16)
)

// bundle is root traffic between a leader and some members of one site, on its
// way to or from their delegate.
type bundle struct {
	outward bool // from the leader, rather than to it
	leader  ident.Node
	parcels []parcel
}

// parcel is a message that is the same for, or from, several members.
type parcel struct {
	members []ident.Node
	body    []byte // an encoded message without an addressee
}

func parcelBody(m message) []byte {
	m.to = 0
	return m.encode()
}

// match returns a parcel that can carry body for a member without overtaking
// the member's earlier messages.
func (b *bundle) match(member ident.Node, body []byte) *parcel {
	for i := len(b.parcels) - 1; i >= 0 && !slices.Contains(b.parcels[i].members, member); i-- {
		if p := &b.parcels[i]; len(p.members) < maxParcelMembers && bytes.Equal(p.body, body) {
			return p
		}
	}
	return nil
}

// add reports whether there was room. An empty bundle always has some.
func (b *bundle) add(member ident.Node, body []byte) bool {
	if p := b.match(member, body); p != nil {
		p.members = append(p.members, member)
		return true
	}
	sizeBytes := len(body)
	for _, p := range b.parcels {
		sizeBytes += len(p.body)
	}
	if n := len(b.parcels); n == maxParcels || n > 0 && sizeBytes > maxMessageBytes {
		return false
	}
	b.parcels = append(b.parcels, parcel{members: []ident.Node{member}, body: body})
	return true
}

func (b *bundle) names(member ident.Node) bool {
	return slices.ContainsFunc(b.parcels, func(p parcel) bool { return slices.Contains(p.members, member) })
}

func isBundle(data []byte) bool {
	return len(data) > 1 && data[0] == formatVersion && kind(data[1]) == kindBundle
}

func (b *bundle) fields(c *codec.Codec) {
	versionField(c)
	k := kindBundle
	codec.Uint(c, &k)
	c.Bool(&b.outward)
	nodeField(&b.leader, c)
	parcels := 0
	codec.Slice(c, &b.parcels, func(p *parcel, c *codec.Codec) {
		parcels++
		codec.Slice(c, &p.members, nodeField)
		c.Require(parcels <= maxParcels && len(p.members) <= maxParcelMembers)
		bytesField(c, &p.body, maxMessageBytes)
	})
}

// cargo sorts messages by how they are relayed.
type cargo uint8

const (
	cargoNone cargo = iota // it always goes directly

	cargoAppend
	cargoHeartbeat
	cargoReadIndex

	cargoAnswer // to an append or a heartbeat
	cargoRead
)

func cargoOf(m *message) cargo {
	switch {
	case m.group != rootQuorum:
	case m.kind == kindRead:
		return cargoRead
	case m.kind == kindReadIndex:
		return cargoReadIndex
	case m.kind != kindRaft:
	case m.raftType == raftpb.MsgApp:
		return cargoAppend
	case m.raftType == raftpb.MsgHeartbeat:
		return cargoHeartbeat
	case m.raftType == raftpb.MsgAppResp, m.raftType == raftpb.MsgHeartbeatResp:
		return cargoAnswer
	}
	return cargoNone
}

func (c cargo) outward() bool     { return cargoAppend <= c && c <= cargoReadIndex }
func (c cargo) wantsAnswer() bool { return c == cargoAppend || c == cargoHeartbeat }

// ship sends a bundle, unless it is empty, and empties it.
func (h *Host) ship(to ident.Node, b *bundle) {
	if len(b.parcels) > 0 {
		h.network.Send(to, codec.Encode(b.fields))
		b.parcels = nil
	}
}

// pack adds a message to a bundle, which is shipped first if it is full.
func (h *Host) pack(to ident.Node, b *bundle, member ident.Node, body []byte) {
	if !b.add(member, body) {
		h.ship(to, b)
		b.add(member, body)
	}
}
