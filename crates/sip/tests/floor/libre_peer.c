/*
 * A BFCP client or server on libre, for libre.rs:  libre_peer client|server udp|tcp VERSION PORT
 *
 * It prints its own port, and then a line for each message that it receives. Each character on its
 * standard input is a command. Over UDP, libre runs the transactions; over TCP, only the encoding.
 */
#define HAVE_INTTYPES_H
#define HAVE_STDBOOL_H
#define HAVE_INET6
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>
#include <re/re.h>

enum { CONFERENCE = 4321, USER = 7, HEADER_BYTES = 12 };

static uint16_t floor_id = 2, own_user = 1, own_request = 41, request_id = 40, transaction;
static uint8_t version;
static bool serves;
static struct sa bridge;
static struct bfcp_conn *udp;
static struct tcp_sock *listener;
static struct tcp_conn *tcp;
static struct mbuf *stream;

static void check(int error)
{
	if (error) {
		printf("failed: %s\n", strerror(error));
		exit(1);
	}
}

static void send_tcp(enum bfcp_prim primitive, uint16_t id, unsigned count, ...)
{
	struct mbuf *out = mbuf_alloc(256);
	va_list attributes;

	va_start(attributes, count);
	check(bfcp_msg_vencode(out, version, false, primitive, CONFERENCE, id, USER, count, &attributes));
	va_end(attributes);
	out->pos = 0;
	check(tcp_send(tcp, out));
	mem_deref(out);
}

#define REQUEST(primitive, ...) (udp \
	? check(bfcp_request(udp, &bridge, version, primitive, CONFERENCE, USER, on_response, NULL, __VA_ARGS__)) \
	: send_tcp(primitive, serves ? 0 : ++transaction, __VA_ARGS__))

#define REPLY(request, primitive, ...) (udp \
	? check(bfcp_reply(udp, request, primitive, __VA_ARGS__)) \
	: send_tcp(primitive, (request)->tid, __VA_ARGS__))

#define INFORMATION(id, state, more) \
	BFCP_FLOOR_REQ_INFO, 2 + more, &id, \
	BFCP_OVERALL_REQ_STATUS, 1, &id, BFCP_REQUEST_STATUS, 0, &(struct bfcp_reqstatus){state, 0}, \
	BFCP_FLOOR_REQ_STATUS, 0, &floor_id

static void print(const struct bfcp_msg *message)
{
	const struct bfcp_attr *information = bfcp_msg_attr(message, BFCP_FLOOR_REQ_INFO);
	const struct bfcp_attr *overall = bfcp_attr_subattr(information, BFCP_OVERALL_REQ_STATUS);
	const struct bfcp_attr *status = bfcp_attr_subattr(overall, BFCP_REQUEST_STATUS);
	const struct bfcp_attr *user = bfcp_attr_subattr(information, BFCP_BENEFICIARY_INFO);
	const struct bfcp_attr *released = bfcp_msg_attr(message, BFCP_FLOOR_REQUEST_ID);
	const struct bfcp_attr *error = bfcp_msg_attr(message, BFCP_ERROR_CODE);

	if (message->ver != version || message->confid != CONFERENCE || message->userid != USER)
		check(EPROTO);
	printf("%s", bfcp_prim_name(message->prim));
	if (status)
		printf(" %s", bfcp_reqstatus_name(status->v.reqstatus.status));
	if (user)
		printf(" to %u", user->v.beneficiaryid);
	if (released)
		printf(" %u", released->v.floorreqid);
	if (error)
		printf(" %u", error->v.errcode.code);
	printf("\n");
	if (message->prim == BFCP_FLOOR_REQUEST_STATUS)
		request_id = information->v.floorreqid;
}

static void on_response(int error, const struct bfcp_msg *message, void *unused)
{
	check(error);
	print(message);
}

static void on_message(const struct bfcp_msg *message, void *unused)
{
	enum bfcp_prim primitives[BFCP_GOODBYE_ACK];
	enum bfcp_attrib attributes[] = {BFCP_FLOOR_ID, BFCP_FLOOR_REQUEST_ID, BFCP_FLOOR_REQ_INFO};

	print(message);
	switch (message->prim) {
	case BFCP_HELLO:
		for (int at = 0; at < BFCP_GOODBYE_ACK; at++)
			primitives[at] = at + 1;
		REPLY(message, BFCP_HELLO_ACK, 2,
		      BFCP_SUPPORTED_PRIMS, 0, &(struct bfcp_supprim){primitives, BFCP_GOODBYE_ACK},
		      BFCP_SUPPORTED_ATTRS, 0, &(struct bfcp_supattr){attributes, 3});
		break;
	case BFCP_FLOOR_QUERY:
		REPLY(message, BFCP_FLOOR_STATUS, 1, BFCP_FLOOR_ID, 0, &floor_id);
		break;
	case BFCP_FLOOR_REQUEST:
		REPLY(message, BFCP_FLOOR_REQUEST_STATUS, 1, INFORMATION(request_id, BFCP_GRANTED, 0));
		break;
	case BFCP_FLOOR_RELEASE:
		REPLY(message, BFCP_FLOOR_REQUEST_STATUS, 1, INFORMATION(request_id, BFCP_RELEASED, 0));
		break;
	case BFCP_FLOOR_REQUEST_STATUS:
		if (udp)
			REPLY(message, BFCP_FLOOR_REQ_STATUS_ACK, 0);
		break;
	case BFCP_FLOOR_STATUS:
		if (udp)
			REPLY(message, BFCP_FLOOR_STATUS_ACK, 0);
		break;
	default:
		break;
	}
}

static void on_command(int flags, void *unused)
{
	char command;

	if (read(STDIN_FILENO, &command, 1) != 1)
		exit(0);
	switch (command) {
	case 'h': REQUEST(BFCP_HELLO, 0); break;
	case 'r': REQUEST(BFCP_FLOOR_REQUEST, 1, BFCP_FLOOR_ID | BFCP_MANDATORY, 0, &floor_id); break;
	case 'w': REQUEST(BFCP_FLOOR_REQUEST, 1, BFCP_FLOOR_ID, 0, &own_request); break;
	case 'l': REQUEST(BFCP_FLOOR_RELEASE, 1, BFCP_FLOOR_REQUEST_ID, 0, &request_id); break;
	case 'u': REQUEST(BFCP_USER_QUERY, 0); break;
	case 'g': REQUEST(BFCP_GOODBYE, 0); break;
	case 'v': REQUEST(BFCP_FLOOR_REQUEST_STATUS, 1, INFORMATION(request_id, BFCP_REVOKED, 0)); break;
	case 'f': REQUEST(BFCP_FLOOR_STATUS, 1, BFCP_FLOOR_ID, 0, &floor_id); break;
	case 't':
		REQUEST(BFCP_FLOOR_STATUS, 2, BFCP_FLOOR_ID, 0, &floor_id,
			INFORMATION(own_request, BFCP_GRANTED, 1), BFCP_BENEFICIARY_INFO, 0, &own_user);
		break;
	}
}

static void on_bytes(struct mbuf *bytes, void *unused)
{
	size_t start = stream->pos;

	stream->pos = stream->end;
	check(mbuf_write_mem(stream, mbuf_buf(bytes), mbuf_get_left(bytes)));
	stream->pos = start;
	while (mbuf_get_left(stream) >= HEADER_BYTES) {
		size_t end = stream->pos + HEADER_BYTES + 4 * (mbuf_buf(stream)[2] << 8 | mbuf_buf(stream)[3]);
		struct bfcp_msg *message;

		if (end > stream->end)
			return;
		check(bfcp_msg_decode(&message, stream));
		on_message(message, NULL);
		mem_deref(message);
		stream->pos = end;
	}
}

static void on_established(void *unused)
{
	check(fd_listen(STDIN_FILENO, FD_READ, on_command, NULL));
}

static void on_closed(int error, void *unused)
{
	printf("closed\n");
	exit(0);
}

static void on_connection(const struct sa *peer, void *unused)
{
	check(tcp_accept(&tcp, listener, on_established, on_bytes, on_closed, NULL));
}

int main(int count, char **arguments)
{
	struct sa own;

	if (count != 5)
		check(EINVAL);
	setvbuf(stdout, NULL, _IOLBF, 0);
	serves = !strcmp(arguments[1], "server");
	version = atoi(arguments[3]);
	check(libre_init());
	check(sa_set_str(&own, "127.0.0.1", 0));
	check(sa_set_str(&bridge, "127.0.0.1", atoi(arguments[4])));
	stream = mbuf_alloc(1024);

	if (!strcmp(arguments[2], "udp")) {
		check(bfcp_listen(&udp, BFCP_UDP, &own, NULL, on_message, NULL));
		on_established(NULL);
	} else if (serves) {
		check(tcp_listen(&listener, &own, on_connection, NULL));
		check(tcp_sock_local_get(listener, &own));
	} else {
		check(tcp_connect(&tcp, &bridge, on_established, on_bytes, on_closed, NULL));
		sa_set_port(&own, 9);
	}
	printf("%u\n", sa_port(&own));
	return re_main(NULL);
}
