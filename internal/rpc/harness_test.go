package rpc_test

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/rpc"
	"github.com/fluidfs/fluidfs/internal/rpc/rpctest"
)

const all = rpc.Read | rpc.Write

// world is one node, in simulated time.
type world struct {
	*testing.T
	*rpctest.Cluster
	listener *bufconn.Listener
	stop     func()
	owner    user
}

func simulate(t *testing.T, test func(w *world)) { simulateWith(t, rpctest.NewTree, 0, test) }

func simulateWith[T bypath.Tree](t *testing.T, tree func() T, callsPerSecond int, test func(w *world)) {
	bubble.Test(t, func(t *testing.T) {
		w := &world{T: t, Cluster: rpctest.NewCluster(t), listener: bufconn.Listen(1 << 20)}
		w.CallsPerSecond = callsPerSecond
		w.stop = w.Serve(w.listener, tree())
		w.owner = w.user("/", all)
		test(w)
	})
}

// user is a connection, and a context with a token.
type user struct {
	api.FilesClient
	w     *world
	conn  *grpc.ClientConn
	ctx   context.Context
	token api.Token
}

func (w *world) user(prefix string, rights rpc.Rights) user {
	return w.connect(w.Token(prefix, rights, time.Hour))
}

func (w *world) connect(token api.Token) user {
	conn, err := grpc.NewClient("passthrough:///node", grpc.WithTransportCredentials(credentials.NewTLS(token.TLS())),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return w.listener.DialContext(ctx) }))
	w.must(err)
	w.Cleanup(func() { _ = conn.Close() })
	return user{api.NewFilesClient(conn), w, conn, bearing(w.Context(), token.Text()), token}
}

func bearing(ctx context.Context, text string) context.Context {
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+text)
}

func (u user) put(path, data string) *api.WriteResponse {
	u.w.Helper()
	response, err := u.Put(u.ctx, &api.PutRequest{Path: path, Data: []byte(data)})
	u.w.must(err)
	return response
}

func (u user) get(r *api.GetRequest) (data []byte, err error) {
	stream, err := u.Get(u.ctx, r)
	for err == nil {
		var response *api.GetResponse
		response, err = stream.Recv()
		data = append(data, response.GetData()...)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return data, err
}

func (u user) stat(path string) error { return errOf(u.Stat(u.ctx, &api.StatRequest{Path: path})) }

// watch returns after the first response.
func (u user) watch(path, cursor string) (api.Files_WatchClient, string, error) {
	stream, err := u.Watch(u.ctx, &api.WatchRequest{Path: path, Cursor: cursor})
	u.w.must(err)
	first, err := stream.Recv()
	return stream, first.GetCursor(), err
}

// send starts an upload and leaves it open. A refusal comes with its end.
func (u user) send(parts ...*api.UploadRequest) api.Files_UploadClient {
	stream, err := u.Upload(u.ctx)
	u.w.must(err)
	for _, part := range parts {
		if stream.Send(part) != nil {
			break
		}
	}
	return stream
}

func (u user) upload(parts ...*api.UploadRequest) error {
	return errOf(u.send(parts...).CloseAndRecv())
}

func start(r *api.PutRequest) *api.UploadRequest {
	return &api.UploadRequest{Part: &api.UploadRequest_Start{Start: r}}
}

func startAt(path string) *api.UploadRequest { return start(&api.PutRequest{Path: path}) }

func (w *world) holds(path, want string) {
	w.Helper()
	if got, err := w.owner.get(&api.GetRequest{Path: path}); err != nil || string(got) != want {
		w.Fatalf("%q has %d bytes %.40q (%v), want %d bytes %.40q", path, len(got), got, err, len(want), want)
	}
}

func errOf[T any](_ T, err error) error { return err }

func (w *world) must(err error) {
	w.Helper()
	w.want(err, codes.OK)
}

// want returns the error's detail, if it has one.
func (w *world) want(err error, code codes.Code) (detail *api.Refusal) {
	w.Helper()
	if status.Code(err) != code {
		w.Fatalf("got %v, want %v", err, code)
	}
	for _, d := range status.Convert(err).Details() {
		detail = d.(*api.Refusal)
	}
	return detail
}

func (w *world) wantReason(err error, code codes.Code, reason api.Reason) {
	w.Helper()
	if got := w.want(err, code).GetReason(); got != reason {
		w.Fatalf("got %v (%v), want %v", got, err, reason)
	}
}
