package transport

import (
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport/internal/meshpb"
)

// A node's two certificates last a year, and are renewed once they are a month
// old: a core node signs its own, and an edge asks a core node. None of this can
// keep a member from its files:
//
//   - The date counts only with those who have nothing else to go by: clients of
//     the API, and nodes that have not heard of the bearer (see roll.enter).
//   - The authorities, which tokens name, never expire.
//   - No certificate is too new for any clock, and renewal never shortens one.
const (
	lifetime   = 365 * 24 * time.Hour
	renewAfter = 30 * 24 * time.Hour

	// Timers stop during a suspend and miss a step of the clock, so the date is polled.
	renewalInterval = 10 * time.Second
	// renewalPause follows an attempt, so that one which is of no use costs little.
	renewalPause = 10 * time.Minute
)

var (
	validFrom = time.Unix(0, 0).Add(-24 * time.Hour)
	// never is RFC 5280's "no well-defined expiration date".
	never = time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC)

	errNoIssuer = errors.New("no core node is in reach")
)

// Expires returns the end of the node's certificates.
func (c *Credentials) Expires() time.Time { return c.leaves.Load().certificate.NotAfter }

// adopt takes the certificates of a grant if they outlast c's, and reports whether they do.
func (c *Credentials) adopt(g grant) (bool, error) {
	next, err := g.credentials(c.key)
	switch {
	case err != nil:
		return false, err
	case next.self != c.self || !next.authority.Equal(c.authority) || next.publicAuthority != c.publicAuthority:
		return false, errors.New("the new certificates are for another node or cluster")
	case !next.Expires().After(c.Expires()):
		return false, nil
	}
	c.leaves.Store(next.leaves.Load())
	return true, nil
}

// cores returns the core nodes that answer, and what their clocks show.
func (m *Mesh) cores() (ids []ident.Node, clocks []time.Time) {
	for _, l := range m.allLinks() {
		l.mu.Lock()
		if l.answering && !l.edge {
			ids, clocks = append(ids, l.to), append(clocks, l.peerTime())
		}
		l.mu.Unlock()
	}
	return ids, clocks
}

// clusterTime is the median clock of the core nodes in reach, so that one wrong
// clock dates no certificate. Of two it is the later: too long a life locks nobody out.
func (m *Mesh) clusterTime() time.Time {
	_, clocks := m.cores()
	if len(clocks) == 0 || !m.config.Credentials.Edge() {
		clocks = append(clocks, m.config.voice.now())
	}
	slices.SortFunc(clocks, time.Time.Compare)
	return clocks[len(clocks)/2]
}

func (m *Mesh) keepRenewing() {
	// In the first wait, the peers tell the time.
	for wait := renewalInterval; ; {
		select {
		case <-time.After(wait):
		case <-m.life.Done():
			return
		}
		wait = renewalInterval
		if m.config.Credentials.Expires().Sub(m.clusterTime()) > lifetime-renewAfter {
			continue
		}
		err := m.renew()
		if errors.Is(err, errNoIssuer) {
			continue
		}
		if wait = renewalPause; err != nil && m.life.Err() == nil {
			m.config.Log.Warn("renewing this node's certificates", "expires", m.config.Credentials.Expires(), "cause", err)
		}
	}
}

func (m *Mesh) renew() (err error) {
	c := m.config.Credentials
	var g grant
	if c.Edge() {
		g, err = m.askForGrant()
	} else {
		g, err = c.grant(c.self, publicKey(c.key), m.clusterTime())
	}
	if err != nil {
		return err
	}
	// They serve even if they cannot be stored: the next start renews again.
	if adopted, err := c.adopt(g); !adopted || m.config.Renewed == nil {
		return err
	}
	return m.config.Renewed()
}

func (m *Mesh) askForGrant() (g grant, err error) {
	request := &meshpb.RenewRequest{PublicKey: publicKey(m.config.Credentials.key)}
	cores, _ := m.cores()
	err = errNoIssuer
	for _, core := range cores {
		ctx, cancel := context.WithTimeout(m.life, pingTimeout)
		var reply *meshpb.RenewResponse
		reply, err = meshpb.NewMeshClient(m.Conn(core, Control)).Renew(ctx, request)
		if cancel(); err == nil {
			err = codec.Decode(reply.GetGrant(), g.fields)
			break
		}
	}
	return g, err
}

// Renew certifies the key that an edge has called with, if the roll lists the edge.
func (g greeter) Renew(ctx context.Context, request *meshpb.RenewRequest) (*meshpb.RenewResponse, error) {
	m, caller := g.mesh, Caller(ctx)
	switch {
	case m.config.Credentials.Edge() || !caller.Edge:
		return nil, status.Error(codes.FailedPrecondition, "only a core node renews, and only for an edge")
	case !m.roll.lists(caller.ID):
		return nil, status.Error(codes.PermissionDenied, "the node that was asked has not heard of this one")
	case sha256.Sum256(request.GetPublicKey()) != caller.Key:
		return nil, status.Error(codes.PermissionDenied, errWrongKey.Error())
	}
	granted, err := m.config.Credentials.grant(caller, request.GetPublicKey(), m.clusterTime())
	if err != nil {
		return nil, status.Error(codes.Internal, err.Error())
	}
	return &meshpb.RenewResponse{Grant: codec.Encode(granted.fields)}, nil
}
