package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/types/known/emptypb"
)

// etcdHost is a loopback address that no connection starts from, so that a port
// which is free there stays free until a member takes it.
const etcdHost = "127.0.23.79"

// withEtcd is etcd as a contender, with its default settings.
func (b *bench) withEtcd(ctx context.Context, at *site, use func(keyStore) error) (err error) {
	banner, err := output(command(ctx, "etcd", "--version"))
	if err != nil {
		return err
	}
	version, _, _ := strings.Cut(strings.TrimPrefix(banner, "etcd Version: "), "\n")
	addrs, err := freeAddresses(2 * members)
	if err != nil {
		return err
	}
	forClients, forPeers := addrs[:members], addrs[members:]

	dir := filepath.Join(b.dir, "etcd")
	var daemons []*process
	var peers []string
	for i := range members {
		name := fmt.Sprint("etcd", i+1)
		daemons = append(daemons, &process{name: name, dir: filepath.Join(dir, name), site: at})
		peers = append(peers, name+"=http://"+forPeers[i])
	}
	defer func() {
		for _, d := range daemons {
			if err != nil {
				err = errors.Join(err, d.lastWords())
			}
			d.kill()
		}
		err = errors.Join(err, os.RemoveAll(dir))
	}()
	for i, d := range daemons {
		clientURL, peerURL := "http://"+forClients[i], "http://"+forPeers[i]
		err := d.launch(ctx, "etcd", "--name", d.name, "--data-dir", d.data(), "--initial-cluster", strings.Join(peers, ","),
			"--listen-client-urls", clientURL, "--advertise-client-urls", clientURL,
			"--listen-peer-urls", peerURL, "--initial-advertise-peer-urls", peerURL)
		if err != nil {
			return err
		}
	}
	for _, d := range daemons {
		if err := d.awaitReady(ctx, "ready to serve client requests"); err != nil {
			return err
		}
	}
	return use(keyStore{
		version: version,
		cpuTime: func() (time.Duration, error) { return cpuTime(daemons) },
		dial: func(member int) (keyClient, error) {
			conn, err := grpc.NewClient("passthrough:///"+forClients[member], grpc.WithTransportCredentials(insecure.NewCredentials()))
			return etcdClient{conn}, err
		},
	})
}

func freeAddresses(count int) (addrs []string, err error) {
	for range count {
		listener, err := net.Listen("tcp", etcdHost+":0")
		if err != nil {
			return nil, err
		}
		defer listener.Close() // only at the end, so that they all differ
		addrs = append(addrs, listener.Addr().String())
	}
	return addrs, nil
}

// etcdClient makes the two calls of etcd's own client that are needed here, which
// keeps that library out of the module.
type etcdClient struct{ *grpc.ClientConn }

// The numbers of fields in etcd's rpc.proto and kv.proto.
const (
	requestKey      protowire.Number = 1 // of PutRequest and RangeRequest
	putRequestValue protowire.Number = 2
	rangeKVs        protowire.Number = 2 // of RangeResponse
	kvValue         protowire.Number = 5 // of KeyValue
)

func (c etcdClient) put(ctx context.Context, key string, value []byte) error {
	_, err := c.call(ctx, "Put", appendField(appendField(nil, requestKey, []byte(key)), putRequestValue, value))
	return err
}

// get is linearizable, as a Range is by default.
func (c etcdClient) get(ctx context.Context, key string) ([]byte, error) {
	reply, err := c.call(ctx, "Range", appendField(nil, requestKey, []byte(key)))
	return field(field(reply, rangeKVs), kvValue), err
}

// call carries encoded messages as the unknown fields of empty ones.
func (c etcdClient) call(ctx context.Context, method string, message []byte) ([]byte, error) {
	var request, reply emptypb.Empty
	request.ProtoReflect().SetUnknown(message)
	err := c.Invoke(ctx, "/etcdserverpb.KV/"+method, &request, &reply)
	return reply.ProtoReflect().GetUnknown(), err
}

func appendField(message []byte, number protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(message, number, protowire.BytesType), value)
}

// field returns the bytes of a message's first field with a number, or nil.
func field(message []byte, want protowire.Number) []byte {
	for {
		number, kind, size := protowire.ConsumeField(message)
		if size < 0 {
			return nil
		}
		if number == want && kind == protowire.BytesType {
			value, _ := protowire.ConsumeBytes(message[protowire.SizeTag(number):])
			return value
		}
		message = message[size:]
	}
}
