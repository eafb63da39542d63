package transport

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// A join is one application and one verdict, on a TLS connection of its own.
const (
	maxApplicationBytes = 4 << 10
	admitTimeout        = time.Minute
)

// ErrRefused reports that the cluster heard a joiner and turned it down.
var ErrRefused = errors.New("the cluster refused this node")

var (
	errWrongCluster = errors.New("the node there belongs to another cluster than the token")
	errNotCore      = errors.New("the node there is an edge, and only core nodes admit")
)

// Applicant is a node that asks to join. Only Key has been verified.
type Applicant struct {
	Name, Site, Addr string
	// Invitation is the ID of the token that it holds.
	Invitation [32]byte
	// Key is the hash of a public key that it has proved to own.
	Key [32]byte
}

// Admission is a cluster's consent to an Applicant.
type Admission struct {
	Node ident.Node
	Edge bool
	// Welcome is carried to the joiner unread.
	Welcome []byte
}

type application struct {
	secret           secret
	name, site, addr string
}

func (a *application) fields(c *codec.Codec) {
	c.Fixed(a.secret[:])
	c.String(&a.name)
	c.String(&a.site)
	c.String(&a.addr)
}

type verdict struct {
	admitted bool
	reason   string // of a refusal
	grant    grant
	welcome  string
}

func (v *verdict) fields(c *codec.Codec) {
	c.Bool(&v.admitted)
	c.String(&v.reason)
	v.grant.fields(c)
	c.String(&v.welcome)
}

// Join trades a token for credentials, at the first of its addresses where a
// core node of its cluster answers. The secret goes to nobody else. The key
// is one from NewKey.
func Join(ctx context.Context, t Token, key []byte, name, site, addr string) (*Credentials, Admission, error) {
	return JoinBy(ctx, nil, t, key, name, site, addr)
}

// JoinBy is Join with its own way to open connections.
func JoinBy(ctx context.Context, dial Dial, t Token, key []byte, name, site, addr string) (*Credentials, Admission, error) {
	private, err := parseKey(key)
	if err != nil {
		return nil, Admission{}, err
	}
	config, err := joinTLS(t, private)
	if err != nil {
		return nil, Admission{}, err
	}
	var failures []error
	for _, at := range t.Addrs {
		v, err := apply(ctx, dial, at, config, application{t.secret, name, site, addr})
		if ctx.Err() != nil && err != nil {
			return nil, Admission{}, fmt.Errorf("joining at %s: %w", at, ctx.Err())
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", at, err))
			continue
		}
		if !v.admitted {
			return nil, Admission{}, fmt.Errorf("%w: %s", ErrRefused, v.reason)
		}
		c, err := v.grant.credentials(private)
		if err != nil {
			return nil, Admission{}, fmt.Errorf("%s granted unusable credentials: %w", at, err)
		}
		return c, Admission{Node: c.Node(), Edge: c.Edge(), Welcome: []byte(v.welcome)}, nil
	}
	advice := errors.New("cannot reach the cluster; check that the node that made the token is running, and that this machine can reach its --listen or --advertise address")
	if _, ok := errors.AsType[*IncompatibleError](errors.Join(failures...)); ok {
		advice = errors.New("this release of FluidFS cannot join that cluster; the token has not been used")
	}
	return nil, Admission{}, errors.Join(append([]error{advice}, failures...)...)
}

// joinTLS proves that the joiner owns key, and accepts only a core node of
// the token's cluster.
func joinTLS(t Token, key ed25519.PrivateKey) (*tls.Config, error) {
	template := &x509.Certificate{NotAfter: never}
	own, err := sign(template, publicKey(key), template, key)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{{Certificate: [][]byte{own.Raw}, PrivateKey: key}},
		// The standard check needs the authority's certificate in advance, and
		// a token has room for only its fingerprint. This one replaces it, and reads
		// no date: a new machine's clock may be anywhere.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			chain := state.PeerCertificates
			if len(chain) != 2 || fingerprint(chain[1]) != t.cluster || chain[0].CheckSignatureFrom(chain[1]) != nil {
				return errWrongCluster
			}
			server, err := identify(chain[0])
			if err == nil && server.Edge {
				return errNotCore
			}
			return err
		},
	}, nil
}

func apply(ctx context.Context, dial Dial, addr string, config *tls.Config, a application) (v verdict, err error) {
	dialing, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	conn, err := ownVoice().dial(dialing, dial, addr, config, forJoin)
	if err != nil {
		return v, err
	}
	ctx, hangUp := context.WithTimeout(ctx, admitTimeout+connectTimeout)
	defer hangUp()
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	if err := send(conn, a.fields); err != nil {
		return v, err
	}
	err = receive(conn, MaxMessageBytes, v.fields)
	return v, err
}

// serveJoin answers the stranger on conn.
func (m *Mesh) serveJoin(conn *tls.Conn) {
	defer context.AfterFunc(m.life, func() { _ = conn.Close() })()
	var a application
	err := receive(conn, maxApplicationBytes, a.fields)
	if err == nil {
		err = conn.SetDeadline(time.Now().Add(admitTimeout + connectTimeout))
	}
	if err == nil {
		v := m.judge(a, conn.ConnectionState().PeerCertificates[0])
		err = send(conn, v.fields)
	}
	if err != nil {
		m.config.Log.Debug("a join broke off", "from", conn.RemoteAddr(), "cause", err)
	}
}

func (m *Mesh) judge(a application, shown *x509.Certificate) verdict {
	key, ok := shown.PublicKey.(ed25519.PublicKey)
	if !ok {
		return verdict{reason: "its key is not an Ed25519 key"}
	}
	if m.config.Credentials.Edge() || m.config.Admit == nil {
		return verdict{reason: "this node admits nobody; get a token from a core node"}
	}
	ctx, cancel := context.WithTimeout(m.life, admitTimeout)
	defer cancel()
	admission, err := m.config.Admit(ctx, Applicant{
		Name: a.name, Site: a.site, Addr: a.addr, Invitation: a.secret.id(), Key: sha256.Sum256(key),
	})
	if err != nil {
		return verdict{reason: err.Error()}
	}
	granted, err := m.config.Credentials.grant(Peer{ID: admission.Node, Edge: admission.Edge}, key, m.clusterTime())
	if err != nil {
		return verdict{reason: err.Error()}
	}
	return verdict{admitted: true, grant: granted, welcome: string(admission.Welcome)}
}

// send writes a record after its length.
func send(w io.Writer, fields func(*codec.Codec)) error {
	frame := codec.Append(make([]byte, 4), fields)
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-4))
	_, err := w.Write(frame)
	return err
}

func receive(r io.Reader, limitBytes uint32, fields func(*codec.Codec)) error {
	var size uint32
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return err
	}
	if size > limitBytes {
		return fmt.Errorf("a message of %d bytes is over the limit of %d", size, limitBytes)
	}
	record := make([]byte, size)
	if _, err := io.ReadFull(r, record); err != nil {
		return err
	}
	return codec.Decode(record, fields)
}
