package node

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/crypt"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
)

const (
	// peersFile repeats the epoch's addresses for Inspect, since opening a database
	// would write to it. The node itself never goes by it.
	peersFile = "peers.json"
	maxProbes = 64
)

// Inspect's reasons for having nothing to say.
var (
	ErrUnused    = errors.New("no node has used the data directory yet")
	ErrEncrypted = errors.New("the data directory is encrypted")
)

type peerList struct {
	Format int         `json:"format"`
	Peers  []knownPeer `json:"peers"`
}

type knownPeer struct {
	ID   ident.Node `json:"id"`
	Name string     `json:"name"`
	Addr string     `json:"addr"`
	Edge bool       `json:"edge,omitempty"`
}

// notePeers keeps peersFile current, as far as the disk lets it.
func (n *ClusterNode) notePeers(context.Context) error {
	list := peerList{Format: format}
	for _, node := range n.host.Epoch().Nodes {
		if node.ID != n.id {
			list.Peers = append(list.Peers, knownPeer{node.ID, node.Name, node.Addr, node.Edge})
		}
	}
	data, err := json.Marshal(list)
	if err != nil {
		return err
	}
	old, err := disk.ReadFile(n.config.Disk, peersFile)
	if bytes.Equal(old, data) || errors.Is(err, fs.ErrNotExist) && list.Peers == nil {
		return nil
	}
	if err := disk.WriteFile(n.config.Disk, peersFile, data); err != nil {
		n.config.Log.Debug("cannot note the peers' addresses", "cause", err)
	}
	return nil
}

// Inspection is what can be told of a node that is not running.
type Inspection struct {
	Name               string
	CertificatesExpire time.Time
	// Peers are those that it last knew of, as they have just answered.
	Peers []control.Member
}

// Inspect reads a data directory and calls at its peers. It writes nothing, and
// fails if the node would refuse to start.
func Inspect(ctx context.Context, d disk.FS, dial transport.Dial) (Inspection, error) {
	if encrypted, err := crypt.IsEncrypted(d); err != nil {
		return Inspection{}, err
	} else if encrypted {
		return Inspection{}, ErrEncrypted
	}
	who, err := readIdentity(d)
	switch {
	case errors.Is(err, fs.ErrNotExist), err == nil && who.Stage == unborn:
		return Inspection{}, ErrUnused
	case err != nil:
		return Inspection{}, err
	case who.Stage == joining:
		return Inspection{}, errStillJoining
	}
	credentials, err := transport.ParseCredentials(who.Credentials)
	if err != nil {
		return Inspection{}, err
	}
	var list peerList
	if data, err := disk.ReadFile(d, peersFile); !errors.Is(err, fs.ErrNotExist) {
		if err != nil || json.Unmarshal(data, &list) != nil || list.Format != format {
			return Inspection{}, fmt.Errorf("the data directory's %s cannot be read: start the node, which writes it afresh", peersFile)
		}
	}
	found := Inspection{who.Name, credentials.Expires(), make([]control.Member, len(list.Peers))}
	var probes sync.WaitGroup
	turns := make(chan struct{}, maxProbes)
	for i, p := range list.Peers {
		turns <- struct{}{}
		probes.Go(func() {
			defer func() { <-turns }()
			card, rtt, err := transport.Probe(ctx, dial, credentials, p.ID, p.Addr)
			found.Peers[i] = describeLink(control.Member{Name: p.Name, Address: p.Addr, Edge: p.Edge},
				transport.Link{Up: err == nil, RTT: rtt, Card: card, Fault: err})
		})
	}
	probes.Wait()
	return found, ctx.Err()
}

// describeLink adds to a member what the link to it shows.
func describeLink(m control.Member, link transport.Link) control.Member {
	m.Version, m.Protocol = link.Card.Version, link.Card.Speaks.Newest
	if link.Fault != nil {
		_, m.Incompatible = errors.AsType[*transport.IncompatibleError](link.Fault)
		m.Fault = link.Fault.Error()
	}
	if link.Up {
		m.Up, m.RTTMillis = true, float64(link.RTT.Microseconds())/1000
		m.ClockAheadMillis = link.Card.ClockAhead.Milliseconds()
	}
	return m
}

// releaseWarnings are about the nodes that run releases which cannot work with this one.
func (n *ClusterNode) releaseWarnings(epoch hc.Epoch) (warnings []string) {
	for _, node := range epoch.Nodes {
		if err, ok := errors.AsType[*transport.IncompatibleError](n.mesh.Link(node.ID).Fault); ok {
			warnings = append(warnings, fmt.Sprintf("%s is refused, since %v.", node.Name, err))
		}
	}
	return warnings
}
